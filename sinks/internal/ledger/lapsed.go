package ledger

import (
	"slices"
	"time"

	"github.com/gridveil/gridveil/internal/kafka/topology"
	"github.com/gridveil/gridveil/schemas"
)

// Where retention has taken both rows and outputs of a slot, nothing is left to hold
// the other outputs against. One server's late share could then stand in for an honest
// one, and what is left of the regions could pass for all that was ever in.

// OutputsTrimmed notes that a partition of the outputs has lost its start, and
// when the first record that is left arrived. That is zero if none is.
func (l *Ledger) OutputsTrimmed(partition int, first time.Time) { l.outputsTrimmed[partition] = first }

// mayLackOutputs reports whether retention may have taken outputs of a window.
func (l *Ledger) mayLackOutputs(s *slot, region int) bool {
	first, trimmed := l.outputsTrimmed[region]
	return trimmed && (first.IsZero() || s.start.Time().Before(first.Add(clockSkew)))
}

// outlived reports whether the least retention that is allowed can have reached a time.
func (l *Ledger) outlived(at, now time.Time) bool {
	return now.Sub(at) > topology.Least(l.ring.Deployment).Outputs
}

// lapsed reports whether a window may have lost both some outputs of a kind and
// what they led to. A later ruling is the recipient's word to go on with the rest.
func (l *Ledger) lapsed(s *slot, region int, kind schemas.Kind, now time.Time) bool {
	if !l.mayLackOutputs(s, region) {
		return false
	}
	to := l.rowsOf(s, region)
	if kind == schemas.KindRemainder {
		to.topic = Remainders
	}
	old := l.actedOn(s, region, to)
	return slices.ContainsFunc(old, func(m *message) bool { return m.kind == kind && !m.unbacked && l.outlived(m.arrived, now) }) &&
		!slices.ContainsFunc(s.windows[region].messages[len(old):], func(m *message) bool { return m.kind == schemas.KindRuling })
}

// totalsLapsed reports whether retention may have taken both a region that a
// slot's totals now lack, and totals that had it.
func (l *Ledger) totalsLapsed(s *slot, now time.Time) bool {
	to := l.rowsOf(s, 0)
	if _, trimmed := l.heads[to]; !trimmed || !l.outlived(s.start.Time(), now) {
		return false
	}
	var lacking, old bool
	for region, name := range l.ring.Regions {
		switch w := s.windows[region]; {
		case !l.ring.At(s.start).HasRegion(name):
		case len(l.published(s, region)) == 0 || !l.whole(s, name):
			lacking = lacking || l.mayLackOutputs(s, region)
		case w == nil || !w.matched:
			old = true
		default:
			old = old || slices.ContainsFunc(l.actedOn(s, region, to), func(m *message) bool { return !m.unbacked && l.outlived(m.arrived, now) })
		}
	}
	return lacking && old
}
