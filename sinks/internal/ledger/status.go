package ledger

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// A Trouble is a window that waits or is disputed. Its Region is market.All if
// it concerns a whole slot.
type Trouble struct {
	Slot     market.Slot
	Region   string
	Disputed bool
	Why      string
}

// Troubles lists the troubles as of the last Flush, by slot and region.
func (l *Ledger) Troubles() (all []Trouble) {
	for start, s := range l.slots {
		if l.incomplete[start] != nil {
			all = append(all, Trouble{Slot: start, Region: market.All, Why: "the slot is old, and its earlier records are being read again"})
		}
		if s.incomplete {
			continue
		}
		if l.waiting[start] != nil {
			var absent []string
			for region, name := range l.ring.Regions {
				if l.ring.At(start).HasRegion(name) && len(l.published(s, region)) == 0 {
					absent = append(absent, name)
				}
			}
			all = append(all, Trouble{Slot: start, Region: market.All, Why: fmt.Sprintf("the totals wait for regions %q", absent)})
		}
		for region, w := range s.windows {
			if why, disputed := l.trouble(s, region, w); why != "" {
				all = append(all, Trouble{start, l.ring.Regions[region], disputed, why})
			}
		}
	}
	slices.SortFunc(all, func(a, b Trouble) int { return cmp.Or(cmp.Compare(a.Slot, b.Slot), cmp.Compare(a.Region, b.Region)) })
	return all
}

func (l *Ledger) trouble(s *slot, region int, w *window) (why string, disputed bool) {
	cells := l.published(s, region)
	disputed = slices.ContainsFunc(cells, func(a market.Aggregate) bool { return a.Status() == market.Disputed })
	_, trimmed := l.outputsTrimmed[region]
	switch {
	case w.changed:
		return "", false
	case len(cells) == 0 && trimmed && len(l.actedOn(s, region, l.rowsOf(s, region))) == len(w.messages):
		return "", false // its rows have expired, and some of its outputs
	case w.lapsed:
		return "rows and outputs may have expired, so nothing is made of the outputs that are left", false
	case len(cells) > 0 && !w.matched:
		if !disputed && !slices.ContainsFunc(w.messages, func(m *message) bool { return !m.unbacked && m.arrived.After(w.publishedAt) }) {
			return "", false // outputs have expired, and none has come since it was published
		}
		return "the outputs that are left do not lead to the published rows, which therefore stand; some may have expired", disputed
	case disputed && l.relayed(s.start):
		return "the TSO relayed disputed figures", true
	case disputed:
		return w.outcome.dispute, true
	case l.remainderDisputed(s, region):
		return "the remainder is disputed: " + cmp.Or(w.remainder.dispute, "it was published so"), true
	case w.outcome.waiting == "" && w.remainder.waiting != "":
		return "in the remainder, " + w.remainder.waiting, false
	case w.outcome.waiting != "" || len(cells) > 0 || w.outcome.ended || len(w.remainder.revisions) > 0 || l.relayed(s.start):
		return w.outcome.waiting, false
	}
	var spoken schemas.Servers
	for _, m := range w.messages {
		if m.sender != 0 {
			spoken |= schemas.ServersOf(m.sender)
		}
	}
	return fmt.Sprintf("servers %v have sent outputs, but no %d agree on an attempt", spoken.IDs(), l.ring.Threshold+1), false
}

// Revisions returns how many revisions of a window the last Flush added up.
func (l *Ledger) Revisions(start market.Slot, region int) int {
	if s := l.slots[start]; s != nil && s.windows[region] != nil {
		return len(s.windows[region].outcome.revisions)
	}
	return 0
}

// Newest returns, by region, a published cell of the newest slot that is held and has begun.
func (l *Ledger) Newest(now time.Time) map[int]market.Aggregate {
	newest := map[int]market.Aggregate{}
	for start, s := range l.slots {
		for region := range s.windows {
			if start < newest[region].Slot || start.Time().After(now) {
				continue
			}
			if cells := l.published(s, region); len(cells) > 0 {
				newest[region] = cells[0]
			}
		}
	}
	return newest
}
