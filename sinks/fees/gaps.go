package fees

import "github.com/gridveil/gridveil/market"

// The reasons for a gap that are no market.Status.
const (
	missing      = "missing"
	inconsistent = "inconsistent"
)

// A gapList joins gaps of one kind in neighbouring slots into one.
type gapList struct {
	all  []Gap
	last map[Gap]int // by kind, which is a Gap without its times
}

func (l *gapList) add(g Gap) {
	kind := g
	kind.From, kind.To = 0, 0
	if i, ok := l.last[kind]; ok && l.all[i].To == g.From {
		l.all[i].To = g.To
		return
	}
	if l.last == nil {
		l.last = map[Gap]int{}
	}
	l.last[kind] = len(l.all)
	l.all = append(l.all, g)
}

// missing notes slots for which there is no row at all.
func (s *settlement) missing(from, to market.Slot) {
	if from < to {
		s.gaps.add(Gap{from, to, market.All, market.All, "all", missing})
	}
}

// noteGaps lists what the rows of one slot lack.
func (s *settlement) noteGaps(slot market.Slot, rows []market.Aggregate) {
	note := func(supplier, region, item, reason string) {
		s.gaps.add(Gap{slot, s.end(slot), supplier, region, item, reason})
	}
	type sum struct {
		importWh, exportWh int64
		flawed             bool
	}
	sums := map[[2]string]sum{} // by the region and supplier of a total
	for _, a := range rows {
		if a.IsTotal() {
			continue
		}
		if a.Import.Status != market.OK {
			note(a.Supplier, a.Region, "import", string(a.Import.Status))
		}
		if a.Export.Status != market.OK {
			note(a.Supplier, a.Region, "export", string(a.Export.Status))
		}
		for _, total := range [][2]string{{a.Region, market.All}, {market.All, a.Supplier}} {
			t := sums[total]
			sums[total] = sum{t.importWh + knownWh(a.Import), t.exportWh + knownWh(a.Export), t.flawed || a.Status() != market.OK}
		}
	}
	short := false // of regions
	for _, a := range rows {
		if !a.IsTotal() || a.Region == a.Supplier {
			continue
		}
		switch t := sums[[2]string{a.Region, a.Supplier}]; {
		case a.Import.Known() && a.Import.Wh != t.importWh || a.Export.Known() && a.Export.Wh != t.exportWh:
			note(a.Supplier, a.Region, "all", inconsistent)
		case a.Regions < a.RegionsExpected:
			short = true
		case a.Status() != market.OK && !t.flawed:
			note(a.Supplier, a.Region, "all", string(a.Status()))
		}
	}
	if !short {
		return // a region without rows has only zeros, which a file may leave out
	}
	named := false
	for _, region := range s.regions {
		if _, ok := sums[[2]string{region, market.All}]; !ok {
			note(market.All, region, "all", missing)
			named = true
		}
	}
	if !named { // the region is absent from the whole period
		note(market.All, market.All, "region", missing)
	}
}
