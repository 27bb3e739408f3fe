package ledger

import (
	"cmp"
	"slices"
	"time"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// A remainder lies with the last window that it covers. It is decided like one
// revision, and the rulings on that window hold for it too.

// maxReadings is far more than a cell can hold over any period.
const maxReadings = 1 << 40

// FlushRemainders returns the remainders that the calls of Flush have worked
// out since its last call, and takes them as published. Every cell has one,
// even if both directions are withheld.
func (l *Ledger) FlushRemainders() (remainders []market.Remainder) {
	remainders, l.remainders = l.remainders, nil
	return remainders
}

// RestoreRemainder takes a remainder that was published earlier, and its offset.
func (l *Ledger) RestoreRemainder(r market.Remainder, offset int64) {
	s := l.restoring(r.Last)
	if s == nil {
		return
	}
	l.StoredRemainder(r, offset)
	if held, ok := s.remainders[rowKey{r.Region, r.Supplier}]; !ok || r.Revision > held.Revision {
		l.recordRemainder(s, r)
	}
}

// StoredRemainder is [Ledger.Stored] for a remainder.
func (l *Ledger) StoredRemainder(r market.Remainder, offset int64) {
	l.slots[r.Last].stored(partitionOf{Remainders, l.Partition(r.Region)}, offset)
}

// HoldsRemainder is [Ledger.Holds] for a remainder.
func (l *Ledger) HoldsRemainder(r market.Remainder) bool {
	s := l.slots[r.Last]
	return s != nil && s.remainders[rowKey{r.Region, r.Supplier}] == r
}

func (s *slot) setRemainder(r market.Remainder) {
	if s.remainders == nil {
		s.remainders = map[rowKey]market.Remainder{}
	}
	s.remainders[rowKey{r.Region, r.Supplier}] = r
}

func (l *Ledger) recordRemainder(s *slot, r market.Remainder) {
	if s.setRemainder(r); s.hasNews {
		l.queueRelay(s.start, rowKey{r.Region, r.Supplier}, func() schemas.Record { return (*schemas.Remainder)(&r) })
	}
}

// reviseRemainders queues the remainders of a window that say something new.
func (l *Ledger) reviseRemainders(s *slot, region int, now time.Time) {
	w := s.windows[region]
	if !slices.ContainsFunc(w.messages, func(m *message) bool { return m.kind == schemas.KindRemainder }) {
		return
	}
	rules := l.rulesFor(s.start, region)
	isNew := func(r market.Remainder) bool {
		held := s.remainders[rowKey{r.Region, r.Supplier}]
		r.Revision = held.Revision
		return r != held
	}
	var remainders []market.Remainder
	w.remainder, remainders = rules.remainders(w.messages)
	_, out := s.remainders[rowKey{rules.blank.Region, rules.suppliers[0]}]
	if out || l.lapsed(s, region, schemas.KindRemainder, now) {
		// As with rows, what was published stands unless these messages once led to it.
		for n, earlier := len(w.messages), remainders; len(earlier) == 0 || slices.ContainsFunc(earlier, isNew); {
			if n--; n < 0 {
				w.remainder = outcome{revisions: w.remainder.revisions}
				return
			}
			_, earlier = rules.remainders(w.messages[:n])
		}
	}
	for _, r := range remainders {
		if !isNew(r) {
			continue
		}
		if held, out := s.remainders[rowKey{r.Region, r.Supplier}]; out {
			r.Revision = held.Revision + 1
		}
		l.recordRemainder(s, r)
		l.remainders = append(l.remainders, r)
	}
}

func (l *Ledger) remainderDisputed(s *slot, region int) bool {
	for _, r := range s.remainders {
		if r.Region == l.ring.Regions[region] && (r.Import.Status == market.Disputed || r.Export.Status == market.Disputed) {
			return true
		}
	}
	return false
}

func (r rules) remainders(messages []*message) (o outcome, remainders []market.Remainder) {
	if o = r.decide(schemas.KindRemainder, messages); len(o.revisions) == 0 {
		return o, nil
	}
	v := o.revisions[0]
	o.dispute = v.dispute
	start, end := r.protocol.Remainder.Around(r.blank.Slot)
	least := min(int64(r.minGroup), int64(end.Time().Sub(start.Time())/r.blank.Length))
	for cell, supplier := range r.suppliers {
		row := market.Remainder{Start: start, End: end, Last: r.blank.Slot, Region: r.blank.Region, Supplier: supplier, Verified: v.remarks.verified}
		for direction, f := range []*market.Figure{&row.Import, &row.Export} {
			x := v.values[2*cell+direction]
			*f = market.Figure{Wh: signed(x.wh), Meters: int64(x.meters), Status: market.OK}
			switch {
			case x.agreeing == 0:
				*f = disputedFigure
			case v.remarks.isWithheld(2*cell + direction):
				*f = market.Figure{Status: market.Withheld}
			case f.Meters > 0 && f.Meters < least:
				*f, o.dispute = disputedFigure, cmp.Or(o.dispute, tooSmall)
			// Held corrections count as no reading, so the limit leaves room for them.
			case f.Meters > maxReadings || max(f.Wh, -f.Wh)/r.maxWh() > f.Meters+market.MaxMeters:
				*f, o.dispute = disputedFigure, cmp.Or(o.dispute, beyondLimits)
			}
			row.Verified = row.Verified && x.agreeing > 2*r.Threshold && f.Status != market.Disputed
		}
		remainders = append(remainders, row)
	}
	return o, remainders
}

// signed reads the upper half of the field as negative.
func signed(x mpc.Element) int64 {
	if x > mpc.P/2 {
		return int64(x) - mpc.P
	}
	return int64(x)
}
