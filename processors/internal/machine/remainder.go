package machine

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// A remainder is one more round of the last final window of a period. It sweeps
// up the accounts of the final windows until then, and releases a figure that has
// as many readings as the period has slots. The rest stays in that window's
// accounts, for the next remainder to sweep up. A period in which a recipient leaves
// has a further one, of the windows before that.

// sweepDigest stands for the roster in the ids of a remainder's attempts. So servers
// that would take it over different windows never compute together.
func sweepDigest(windows []market.Slot) [32]byte {
	text := []byte("gridveil v2 remainder")
	for _, slot := range windows {
		text = binary.LittleEndian.AppendUint64(text, uint64(slot))
	}
	return sha256.Sum256(text)
}

// remainderGroup returns how many readings a remainder needs.
func (m *Machine) remainderGroup(w *window) int {
	start, end := w.terms.Protocol.Remainder.Around(w.slot)
	return max(int(end.Time().Sub(start.Time())/m.Ring.Length), m.Ring.MinGroup)
}

// sweepRound returns the window's remainder, if it has one.
func (w *window) sweepRound() *round {
	if settled := w.settled(); len(settled) > 0 && settled[len(settled)-1].sweep != nil {
		return settled[len(settled)-1]
	}
	return nil
}

// unswept reports whether a window's own accounts are yet to be in a remainder.
func (w *window) unswept() bool {
	return w.terms.Protocol.Remainder != "" && !w.foreign && !w.swept && w.sweepRound() == nil
}

// proposeSweep proposes a remainder for the oldest period that has none, once its
// windows are final and no other is to be expected.
func (m *Machine) proposeSweep() error {
	if !m.sweepDue || m.Audit != nil {
		return nil
	}
	m.sweepDue = false
	var last *window
	var end market.Slot
	for _, slot := range slices.Sorted(maps.Keys(m.windows)) {
		switch w := m.windows[slot]; {
		case w.sweepRound() != nil && w.computing():
			return nil
		case !w.unswept() || last != nil && slot >= end:
		case w.collecting(m.self) && !w.due && len(w.spans)+len(w.leftSpans) == 0 && w.open().holders == 0:
			// Only a proposal under other terms speaks of it, and it may never close.
		case !w.final:
			return nil
		default:
			if last == nil {
				end = m.Ring.RemainderEnd(m.name, slot)
			}
			last = w
		}
	}
	if last == nil || !m.over(last, end) {
		return nil
	}
	return m.propose(last, last.open(), true, &schemas.Sweep{Round: last.open().number})
}

// over reports whether no window is to be expected between last and a period's end.
func (m *Machine) over(last *window, end market.Slot) bool {
	lastSlot, producers := end.Add(-m.Ring.Length), last.terms.Producers(m.name)
	if m.Ring.Start != 0 && last.slot == lastSlot ||
		len(producers) > 0 && !slices.ContainsFunc(producers, func(p market.Party) bool { return m.ended[p] < lastSlot }) {
		return true
	}
	// Old readings may be coming in slot by slot.
	quiet := later(end.Time().Add(time.Duration(m.Ring.LateLimit)), m.history.lastFinal)
	return m.readUpTo(quiet.Add(time.Duration(m.Ring.Grace)))
}

// onSweep starts a remainder on τ+1 proposals. They name no windows: the log
// decides which are final and in no other remainder, so none is ever in two.
func (m *Machine) onSweep(w *window, from int, record *schemas.Sweep, body []byte) (reason string) {
	r := w.open()
	if record.Round > r.number || !w.final || !w.unswept() {
		return refusals.Invalid
	}
	heard, carried, reason := r.vote(from, body, m.Ring.Threshold+1)
	if !carried {
		return reason
	}
	for _, slot := range slices.Sorted(maps.Keys(m.windows)) {
		other := m.windows[slot]
		if slot <= w.slot && other.final && !other.foreign && !other.swept && !other.computing() && other.terms.Protocol.Remainder != "" {
			r.sweep, other.swept = append(r.sweep, slot), other != w
		}
	}
	*r = round{number: r.number, sweep: r.sweep, sweepers: heard, lastNews: m.now, live: m.needs(w, r), roster: &roster{digest: sweepDigest(r.sweep)}}
	w.rounds = append(w.rounds, &round{number: r.number + 1})
	return ""
}

// endSweep forgets the windows whose accounts a finished remainder has taken.
func (m *Machine) endSweep(w *window, r *round) {
	for _, slot := range r.sweep {
		if other := m.windows[slot]; other != nil && other != w {
			m.forget(other)
		}
	}
	m.sweepDue = true
}

// awaitsWindows reports whether, in an audit, a remainder's windows are still being recomputed.
func (m *Machine) awaitsWindows(w *window, r *round) bool {
	return m.Audit != nil && slices.ContainsFunc(r.sweep, func(slot market.Slot) bool { return slot != w.slot && m.windows[slot].computing() })
}

// touchSweeps lets an audit's remainders see that a round has finished.
func (m *Machine) touchSweeps() {
	for _, w := range m.auditedSweeps {
		m.touch(w)
	}
}
