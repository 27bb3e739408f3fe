package ledger

import (
	"slices"
	"time"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// dueTotals returns a slot's totals, but for those that still wait for a region.
func (l *Ledger) dueTotals(s *slot, now time.Time) (due []market.Aggregate) {
	if delete(l.waiting, s.start); !s.backed() {
		return nil // one server's word has brought back rows, of which some may be deleted
	}
	// Totals that wait already have been held since, so retention has taken nothing from them.
	lapsed := s.lapsed || s.since.IsZero() && l.totalsLapsed(s, now)
	for _, total := range l.totals(s) {
		_, out := s.rows[keyOf(total)]
		early := total.Regions < total.RegionsExpected && !out
		if early && lapsed {
			continue
		}
		if early && !s.overdue {
			if l.waiting[s.start] = s; s.since.IsZero() {
				s.since = now
			}
			continue
		}
		if total.Region == market.All {
			total.Revision = s.firstTotal
		}
		due = append(due, total)
	}
	return due
}

// totals sums the published cells, so that the two never disagree.
func (l *Ledger) totals(s *slot) (totals []market.Aggregate) {
	sums := map[rowKey]*market.Aggregate{}
	regions := 0
	for region, name := range l.ring.Regions {
		if !l.whole(s, name) {
			continue
		}
		cells := l.withVacant(s, l.published(s, region))
		regions += min(len(cells), 1)
		for i, cell := range cells {
			for _, key := range []rowKey{{name, market.All}, {market.All, cell.Supplier}, {market.All, market.All}} {
				if !l.ring.Party.Sees(key.region, key.supplier) {
					continue
				}
				if sums[key] == nil {
					sums[key] = emptyTotal(key, cell)
				}
				if add(sums[key], cell); i == 0 || key.supplier != market.All { // once for each region
					sums[key].MetersExpected += cell.MetersExpected
					sums[key].MetersCounted += cell.MetersCounted
				}
			}
		}
	}
	for key, total := range sums {
		if key.region == market.All {
			total.Regions, total.RegionsExpected = regions, len(l.ring.At(s.start).Regions)
		}
		lacksRegion := total.Regions < total.RegionsExpected
		if lacksRegion {
			total.Final, total.Verified = false, false
		}
		// Nobody knows whose cell holds the energy, but a total over suppliers lacks it.
		if lacksRegion || total.Held && key.supplier == market.All {
			total.Import.Status, total.Export.Status = market.Partial, market.Partial
		}
		if !l.omits(s, *total) {
			totals = append(totals, *total)
		}
	}
	slices.SortFunc(totals, market.Aggregate.Compare)
	return totals
}

// whole reports whether all of a window's cells are published. They go out
// together, but retention may delete some before the others.
func (l *Ledger) whole(s *slot, region string) bool {
	t := l.ring.At(s.start)
	return !slices.ContainsFunc(t.Suppliers, func(supplier string) bool {
		_, out := s.rows[rowKey{region, supplier}]
		return !out && t.Trades(supplier) && l.ring.Party.Sees(region, supplier)
	})
}

// withVacant adds to a window's cells those that are left out, so that the total
// of a supplier that has left, if there is one, stands for every region too.
func (l *Ledger) withVacant(s *slot, cells []market.Aggregate) []market.Aggregate {
	t := l.ring.At(s.start)
	if len(cells) == 0 || len(t.SupplierID) == len(t.Suppliers) || l.ring.Party.Role != market.TSO {
		return cells
	}
	vacant := cells[0]
	vacant.Import, vacant.Export = market.Figure{Status: market.OK}, market.Figure{Status: market.OK}
	for _, vacant.Supplier = range t.Suppliers {
		if _, out := s.rows[keyOf(vacant)]; !out && !t.Trades(vacant.Supplier) {
			cells = append(cells, vacant)
		}
	}
	return cells
}

// emptyTotal returns the total of no cells, in the slot of the one given.
func emptyTotal(key rowKey, cell market.Aggregate) *market.Aggregate {
	zero := market.Figure{Status: market.OK}
	return &market.Aggregate{
		Slot: cell.Slot, Length: cell.Length, Region: key.region, Supplier: key.supplier, Protocol: cell.Protocol,
		Import: zero, Export: zero, Regions: 1, RegionsExpected: 1, Confirmed: true, Final: true, Verified: true,
	}
}

func add(total *market.Aggregate, cell market.Aggregate) {
	addFigure(&total.Import, cell.Import)
	addFigure(&total.Export, cell.Export)
	total.CountsOpened, total.Held = total.CountsOpened || cell.CountsOpened, total.Held || cell.Held
	total.Confirmed, total.Final, total.Verified = total.Confirmed && cell.Confirmed, total.Final && cell.Final, total.Verified && cell.Verified
	total.FaultyServers = (schemas.ServersOf(total.FaultyServers...) | schemas.ServersOf(cell.FaultyServers...)).IDs()
}

// addFigure relies on a figure that is not known being zero.
func addFigure(total *market.Figure, f market.Figure) {
	total.Wh += f.Wh
	total.Meters += f.Meters
	if f.Status != market.OK {
		total.Status = market.Partial
	}
}
