package market

import (
	"crypto/sha256"
	"fmt"
	"slices"
)

// An Audit is the scope of one audit. Every party that takes part gives the
// same value.
type Audit struct {
	Name     string   // tells this audit from an earlier one of the same scope
	From, To Slot     // From is included and To is not; a To of 0 is open
	Regions  []string // none means all
}

// CoversRegion reports whether the audit includes a region.
func (a Audit) CoversRegion(region string) bool {
	return len(a.Regions) == 0 || slices.Contains(a.Regions, region)
}

// CoversSlot reports whether the audit includes a slot.
func (a Audit) CoversSlot(slot Slot) bool { return slot >= a.From && (a.To == 0 || slot < a.To) }

// ID returns the digest by which the audit's records are told from others.
func (a Audit) ID() [32]byte {
	text := fmt.Sprintf("gridveil v1 audit\n%d\n%d\n%d:%s", int64(a.From), int64(a.To), len(a.Name), a.Name)
	for _, region := range slices.Compact(slices.Sorted(slices.Values(a.Regions))) {
		text += "\n" + region
	}
	return sha256.Sum256([]byte(text))
}
