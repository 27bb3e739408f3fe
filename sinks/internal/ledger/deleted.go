package ledger

import (
	"slices"
	"time"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// Retention may delete rows whose outputs are still there. To publish them
// again would undo it, and could give a revision a second value. So where a topic
// has lost its start, what an earlier run has acted on is taken as published.

// clockSkew is how far the timestamps of two topics may be out of step.
const clockSkew = time.Minute

// A Head is the first record that is left in a published partition whose start
// has been deleted. It is zero if none is left.
type Head struct {
	Slot market.Slot
	Time time.Time
}

// Trimmed notes that a published partition has lost its start.
func (l *Ledger) Trimmed(topic Topic, partition int, h Head) {
	l.heads[partitionOf{topic, partition}] = h
}

// PublishedAt notes when a restored row was published. A window that has had no
// message since is then no trouble, even if its outputs have expired.
func (l *Ledger) PublishedAt(a market.Aggregate, at time.Time) {
	if s := l.slots[a.Slot]; s != nil && a.Region != market.All {
		if w := s.windows[l.Partition(a.Region)]; w != nil && at.After(w.publishedAt) {
			w.publishedAt = at
		}
	}
}

// rowsOf returns the partition that has a slot's whole rows for a region.
func (l *Ledger) rowsOf(s *slot, region int) partitionOf {
	return partitionOf{TopicOf(market.Aggregate{Protocol: l.ring.At(s.start).Protocol.Version}), region}
}

// actedOn returns the first messages of a window, as far as an earlier run has
// acted on them and what it then published to a partition may have been deleted.
func (l *Ledger) actedOn(s *slot, region int, to partitionOf) []*message {
	head, trimmed := l.heads[to]
	if !trimmed {
		return nil
	}
	messages := s.windows[region].messages
	for i, m := range messages {
		checkpointed := m.offset < l.positions[region].Done && (head.Time.IsZero() || m.arrived.Before(head.Time.Add(clockSkew)))
		// Without a checkpoint: a sink publishes the slots that it has in order.
		overtaken := s.start <= head.Slot && !m.arrived.After(head.Time)
		if !checkpointed && !overtaken {
			return messages[:i]
		}
	}
	return messages
}

// assumeDeleted takes as published what a slot lacks of the rows and remainders
// that an earlier run must have published. Their revisions are not known, so they
// get one that none can have passed: each took at least one message.
func (l *Ledger) assumeDeleted(s *slot, now time.Time) {
	if s.assumed || len(l.heads) == 0 {
		return
	}
	s.assumed = true
	revision, regions, finished := 0, map[string]bool{}, true
	for _, w := range s.windows {
		revision += len(w.messages)
	}
	assume := func(a market.Aggregate) {
		if _, out := s.rows[keyOf(a)]; !out {
			s.setRow(a)
		}
	}
	for region, w := range s.windows {
		old := l.actedOn(s, region, l.rowsOf(s, region))
		forTotals := l.actedOn(s, region, l.rowsOf(s, 0))
		regions[l.ring.Regions[region]] = len(old) > 0
		regions[market.All] = regions[market.All] || len(forTotals) > 0
		finished = finished && !anyBacked(w.messages[len(forTotals):])
		for _, r := range l.remaindersOf(s, region, l.actedOn(s, region, partitionOf{Remainders, region}), revision) {
			if _, out := s.remainders[rowKey{r.Region, r.Supplier}]; !out {
				s.setRemainder(r)
			}
		}
		if l.relayed(s.start) {
			for _, m := range slices.Backward(old) {
				if m.row != nil {
					assume(*m.row)
				}
			}
			continue
		}
		if l.lapsed(s, region, schemas.KindOutput, now) {
			continue
		}
		for _, a := range l.rulesFor(s.start, region).evaluate(old).cells {
			if a.Revision = revision; !l.omits(s, a) {
				assume(a)
			}
		}
	}
	if l.relayed(s.start) {
		return
	}
	s.lapsed = regions[market.All] && finished && l.totalsLapsed(s, now)
	for _, a := range l.totals(s) {
		switch {
		case !regions[a.Region]:
		case a.Regions == a.RegionsExpected || finished && !s.lapsed:
			a.Revision = revision
			assume(a)
		default: // it may never have been published, or have been
			s.firstTotal = revision + 1
		}
	}
}

// remaindersOf returns the remainders that some of a window's messages come to,
// newest first, and with the given revision unless they bring their own.
func (l *Ledger) remaindersOf(s *slot, region int, messages []*message, revision int) (remainders []market.Remainder) {
	for _, m := range slices.Backward(messages) {
		switch {
		case m.remainder != nil:
			remainders = append(remainders, *m.remainder)
		case m.kind == schemas.KindRemainder:
			_, remainders = l.rulesFor(s.start, region).remainders(messages)
			for i := range remainders {
				remainders[i].Revision = revision
			}
			return remainders
		}
	}
	return remainders
}
