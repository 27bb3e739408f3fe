package machine

// Vouch spares the next check of a statement's signature, as if it were this
// machine's own. Those checks would be most of a simulation's time.
func (m *Machine) Vouch(signature, value []byte) { m.unseen[string(signature)] = value }
