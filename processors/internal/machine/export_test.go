package machine

import (
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
)

// Vouch spares the next check of a statement's signature, as if it were this
// machine's own. Those checks would be most of a simulation's time.
func (m *Machine) Vouch(signature, value []byte) { m.unseen[string(signature)] = value }

// VouchEvery sets the weight of a stretch, so that a short log has vouchers too.
func (m *Machine) VouchEvery(weight int) { m.vouching.every = weight }

// BendOnReading adds 1 to this server's share of a meter's first element, for the
// next attempt of the slot's latest round.
func (m *Machine) BendOnReading(slot market.Slot, meter uint32) {
	w := m.windows[slot]
	r := w.rounds[len(w.rounds)-2]
	m.fail(m.recall(w, r))
	p := r.mine.pages[meter/blockSize]
	p.rows[int(p.at[meter%blockSize])*r.mine.width]++
}

// Bend alters all that this server keeps of a slot between two messages: its
// shares, the copies that it got, and its accounts. A run takes its rows out of the
// collections, so rows has those that earlier calls saw; with keep it only looks.
// It reports whether there was anything to alter.
func (m *Machine) Bend(slot market.Slot, rows *[][]mpc.Element, keep bool) (bent bool) {
	w := m.windows[slot]
	if w == nil {
		return false
	}
	for _, r := range w.rounds {
		for _, c := range []*collection{r.mine, r.replaced} {
			if c != nil && len(c.pages) > 0 && len(c.pages[0].rows) > 0 {
				*rows = append(*rows, c.pages[0].rows)
			}
		}
		if keep {
			continue
		}
		for _, copies := range r.copies {
			for _, bundle := range copies {
				bundle[len(bundle)-1], bent = bundle[len(bundle)-1]^1, true
			}
		}
		if a := r.accounts; a != nil && a.sealed != nil {
			b, cells, err := m.openAccounts(a.sealed)
			m.fail(err)
			b.add(0, readingsMeters, 4)
			a.sealed, err = m.sealAccounts(slot, &attempt{}, b, cells)
			m.fail(err)
			bent = true
		}
	}
	for _, v := range *rows {
		if !keep {
			mpc.AddTo(v, []mpc.Element{1, 1})
		}
	}
	return bent || len(*rows) > 0
}

// Load returns how many windows count against the machine's room for shares, and
// for how many it takes shares regardless.
func (m *Machine) Load() (closed, awaited int) { return m.census.closed, m.census.awaited }

// MaxClosedWindows is how many windows may be on their way to an output.
const MaxClosedWindows = maxClosedWindows
