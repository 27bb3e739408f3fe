package registrar

import "github.com/gridveil/gridveil/deployment"

// Holder returns a meter's latest holder key, staged changes included, and
// whether it was ever enrolled. The key of a revoked meter is zero.
func (r *Registrar) Holder(regionName, name string) (holder deployment.Bytes32, known bool) {
	if _, m, _ := r.find(regionName, 0, name); m != nil {
		return m.holder, true
	}
	return holder, false
}
