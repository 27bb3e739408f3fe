package ledger

import (
	"maps"
	"slices"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// flushRows is where Flush stops taking further slots, to bound a transaction.
const flushRows = 20_000

type rowKey struct{ region, supplier string }

func keyOf(a market.Aggregate) rowKey { return rowKey{a.Region, a.Supplier} }

// SameFigures reports whether two rows give the same figures for as much of the market.
func SameFigures(a, b market.Aggregate) bool {
	return a.Import == b.Import && a.Export == b.Export && a.Length == b.Length &&
		a.Regions == b.Regions && a.RegionsExpected == b.RegionsExpected &&
		a.MetersExpected == b.MetersExpected && a.MetersCounted == b.MetersCounted && a.Held == b.Held
}

// SameContent reports whether two rows agree in their figures and remarks.
func SameContent(a, b market.Aggregate) bool {
	return SameFigures(a, b) && a.CountsOpened == b.CountsOpened && a.Confirmed == b.Confirmed &&
		slices.Equal(a.FaultyServers, b.FaultyServers) && a.Protocol == b.Protocol && a.Final == b.Final && a.Verified == b.Verified
}

// Vacant reports whether a row is of a supplier that has left, and holds nothing.
func Vacant(t *terms.Terms, a market.Aggregate) bool {
	empty := func(f market.Figure) bool { return f.Known() && f.Wh == 0 && f.Meters == 0 }
	return !t.Trades(a.Supplier) && slices.Contains(t.Suppliers, a.Supplier) && empty(a.Import) && empty(a.Export)
}

// omits reports whether a row stays unpublished. A vacant one does, unless it revises another.
func (l *Ledger) omits(s *slot, a market.Aggregate) bool {
	if !Vacant(l.ring.At(s.start), a) {
		return false
	}
	_, out := s.rows[keyOf(a)]
	return !out
}

// A Topic is one of those that a sink publishes to.
type Topic int

// The topics.
const (
	Aggregates Topic = iota // every row, as far as aggregate.v1 can say it
	Figures                 // the rows of protocol 2, whole
	Remainders
)

// TopicOf returns the topic that has the whole of a row.
func TopicOf(a market.Aggregate) Topic {
	if a.Protocol > 1 {
		return Figures
	}
	return Aggregates
}

type partitionOf struct {
	topic     Topic
	partition int
}

// Partition returns where the rows of a region are published. Totals over
// regions are in partition 0.
func (l *Ledger) Partition(region string) int { return max(slices.Index(l.ring.Regions, region), 0) }

// Restore takes a row that was published earlier, and its offset in the
// topic that [TopicOf] names.
func (l *Ledger) Restore(a market.Aggregate, offset int64) {
	s := l.restoring(a.Slot)
	if s == nil {
		return
	}
	l.Stored(a, offset)
	if held, ok := s.rows[keyOf(a)]; !ok || a.Revision > held.Revision {
		l.record(s, a)
	}
}

// restoring returns the slot that something published belongs to, if it has use for that.
func (l *Ledger) restoring(start market.Slot) *slot {
	s := l.slots[start]
	if s == nil && !l.ring.Lacks(start) {
		l.forgotten = max(l.forgotten, start)
	} else if s == nil || s.incomplete && !s.rereading {
		return nil
	}
	return s
}

// Stored notes the offset at which a flushed row was published. Only
// [Ledger.Checkpoint] needs it.
func (l *Ledger) Stored(a market.Aggregate, offset int64) {
	l.slots[a.Slot].stored(partitionOf{TopicOf(a), l.Partition(a.Region)}, offset)
}

func (s *slot) stored(p partitionOf, offset int64) {
	if s.storedFrom == nil {
		s.storedFrom = map[partitionOf]int64{}
	}
	if first, ok := s.storedFrom[p]; !ok || offset < first {
		s.storedFrom[p] = offset
	}
}

// Holds reports whether a is the latest published revision of its row.
func (l *Ledger) Holds(a market.Aggregate) bool {
	if s := l.slots[a.Slot]; s != nil {
		held, ok := s.rows[keyOf(a)]
		return ok && held.Revision == a.Revision && SameContent(held, a)
	}
	return false
}

func (s *slot) setRow(a market.Aggregate) {
	if s.rows == nil {
		s.rows = map[rowKey]market.Aggregate{}
	}
	s.rows[keyOf(a)] = a
}

func (l *Ledger) record(s *slot, a market.Aggregate) {
	if s.setRow(a); s.hasNews {
		l.queueRelay(a.Slot, keyOf(a), func() schemas.Record { return schemas.RowOf(a) })
	}
}

// Flush returns rows to publish in one transaction, and from then on takes them
// as published. Call it until it returns none, and [Ledger.FlushRemainders]
// after each call.
func (l *Ledger) Flush(now time.Time) (rows []market.Aggregate) {
	for _, start := range slices.Sorted(maps.Keys(l.changed)) {
		if len(rows) >= flushRows {
			break
		}
		s := l.changed[start]
		delete(l.changed, start)
		if l.assumeDeleted(s, now); l.relayed(start) {
			rows = append(rows, l.relayedRows(s)...)
			continue
		}
		for _, region := range slices.Sorted(maps.Keys(s.windows)) {
			if w := s.windows[region]; w.changed {
				w.changed = false
				rows = l.revise(rows, s, l.cells(s, region, now))
				l.reviseRemainders(s, region, now)
			}
		}
		l.watch(s, now)
		rows = l.revise(rows, s, l.dueTotals(s, now))
	}
	return rows
}

// GiveUp lets the next Flush publish, over the regions that are in, the totals
// that have been waiting since a given time or longer.
func (l *Ledger) GiveUp(since time.Time) {
	for start, s := range l.waiting {
		if !s.since.After(since) {
			s.overdue, l.changed[start] = true, s
		}
	}
}

// revise appends each candidate as its row's next revision, unless it says nothing new.
func (l *Ledger) revise(rows []market.Aggregate, s *slot, candidates []market.Aggregate) []market.Aggregate {
	for _, a := range candidates {
		if held, ok := s.rows[keyOf(a)]; ok {
			if held.Final || SameContent(held, a) || a.Regions < held.Regions {
				continue
			}
			a.Revision = held.Revision + 1
		} else if l.omits(s, a) {
			continue
		}
		l.record(s, a)
		rows = append(rows, a)
	}
	return rows
}

// cells returns what a window's cells come to, or nothing if that may not be published.
func (l *Ledger) cells(s *slot, region int, now time.Time) []market.Aggregate {
	w, r := s.windows[region], l.rulesFor(s.start, region)
	w.outcome = r.evaluate(w.messages)
	w.lapsed = len(l.published(s, region)) == 0 && l.lapsed(s, region, schemas.KindOutput, now)
	if w.matched = !w.lapsed && (w.matched || l.matches(s, region, r)); !w.matched {
		return nil
	}
	return naming(w.outcome.cells, w.named)
}

// matches reports whether the published cells of a window are what its first
// so many messages come to. Whatever follows from there is news. Otherwise
// records are gone, and what is left knows less than what was published.
func (l *Ledger) matches(s *slot, region int, r rules) bool {
	published := l.published(s, region)
	if len(published) == 0 {
		return true
	}
	w := s.windows[region]
	borneOut := func(cells []market.Aggregate) bool {
		return !slices.ContainsFunc(cells, func(a market.Aggregate) bool { return !l.omits(s, a) && !bearsOut(a, s.rows[keyOf(a)]) })
	}
	named, butForNames := schemas.ServersOf(published[0].FaultyServers...), false
	for n, cells := len(w.messages), w.outcome.cells; len(cells) > 0; cells = r.evaluate(w.messages[:n]).cells {
		if borneOut(cells) {
			return true
		}
		// A server can have its right share crowded out, and then send a wrong one. A replay
		// may keep the first. The window goes on if a spare share confirms it, and the name stays.
		butForNames = butForNames || cells[0].Confirmed && borneOut(naming(cells, named))
		n--
	}
	if butForNames {
		w.named = named
	}
	return butForNames
}

// naming returns cells that name some servers as faulty too.
func naming(cells []market.Aggregate, servers schemas.Servers) []market.Aggregate {
	if servers == 0 {
		return cells
	}
	cells = slices.Clone(cells)
	for i, a := range cells {
		cells[i].FaultyServers = (schemas.ServersOf(a.FaultyServers...) | servers).IDs()
	}
	return cells
}

// bearsOut reports whether a cell is the published one, or that with the evidence
// of a further share: a replay may keep one that its sender had crowded out.
func bearsOut(a, published market.Aggregate) bool {
	published.Confirmed, published.Verified = published.Confirmed || a.Confirmed, published.Verified || a.Verified
	published.FaultyServers = schemas.ServersOf(slices.Concat(published.FaultyServers, a.FaultyServers)...).IDs()
	return SameContent(published, a)
}

// published returns the latest published cells of a window.
func (l *Ledger) published(s *slot, region int) (cells []market.Aggregate) {
	for _, supplier := range l.ring.At(s.start).Suppliers {
		if a, ok := s.rows[rowKey{l.ring.Regions[region], supplier}]; ok {
			cells = append(cells, a)
		}
	}
	return cells
}
