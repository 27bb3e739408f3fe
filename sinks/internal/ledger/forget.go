package ledger

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/gridveil/gridveil/market"
)

// Forgetting is safe at any time. The ledger remembers only the highest slot
// that it forgot. A record for a slot up to that one makes the slot incomplete,
// and nothing is published for it until its past has been read again.

const (
	maxHeld     = 500_000 // rows and messages, before slots are forgotten early
	maxReread   = 2048    // slots at a time
	noneRefused = math.MaxInt64
)

// A Position says where to resume one partition.
type Position struct {
	// From is an offset in the outputs, and Published one in each Topic. No slot
	// above Forgotten has anything before them.
	From      int64
	Published [Remainders + 1]int64
	Forgotten market.Slot
	// Done is the offset before which every output has been acted on.
	Done int64
	// Refused is the first output that another deployment file might accept.
	Refused int64
}

// Unread returns the position of a partition that came after a checkpoint.
func Unread() Position { return Position{Refused: noneRefused} }

// Reconsider returns the position to resume from under a changed deployment file.
func (m Position) Reconsider() Position {
	m.From, m.Done, m.Refused = min(m.From, m.Refused), min(m.Done, m.Refused), noneRefused
	return m
}

// Resume prepares a new ledger for records from the positions on, one a partition.
// They may come from different checkpoints, of any age.
func (l *Ledger) Resume(positions []Position) {
	copy(l.positions, positions)
	for _, m := range positions {
		l.forgotten = max(l.forgotten, m.Forgotten)
	}
}

// Checkpoint returns a position for each partition, given the next offsets to
// apply and to publish at in each Topic. All that was flushed must have been Stored.
func (l *Ledger) Checkpoint(outputs []int64, published ...[]int64) []Position {
	positions := make([]Position, len(outputs))
	for i := range positions {
		positions[i] = Position{From: outputs[i], Done: outputs[i], Forgotten: l.forgotten, Refused: l.positions[i].Refused}
		for topic, next := range published {
			positions[i].Published[topic] = next[i]
		}
	}
	busy := l.busy()
	for start, s := range l.slots {
		if start <= l.forgotten && !busy[start] {
			continue
		}
		for i, w := range s.windows {
			positions[i].From = min(positions[i].From, w.messages[0].offset)
			if l.changed[start] != nil || l.incomplete[start] != nil {
				positions[i].Done = min(positions[i].Done, w.messages[0].offset)
			} else if busy[start] { // enough for the slot to have news
				positions[i].Done = min(positions[i].Done, w.lastWord().offset)
			}
		}
		for p, offset := range s.storedFrom {
			first := &positions[p.partition].Published[p.topic]
			*first = min(*first, offset)
		}
	}
	for i := range positions {
		// A slot that is read again has outputs from long ago. If they no longer counted
		// as acted on, their deleted rows would be published again.
		positions[i].Done = max(positions[i].Done, min(l.positions[i].Done, outputs[i]))
		l.positions[i].Done = positions[i].Done
	}
	return positions
}

// Unfinished reports whether any slot has yet to be flushed, read again or relayed.
func (l *Ledger) Unfinished() (changed, incomplete, toRelay bool) {
	return len(l.changed) > 0, len(l.incomplete) > 0, len(l.toRelay) > 0
}

// busy returns the slots for which something is yet to be published or relayed.
func (l *Ledger) busy() map[market.Slot]bool {
	busy := map[market.Slot]bool{}
	for _, slots := range []map[market.Slot]*slot{l.changed, l.waiting, l.stalled, l.incomplete} {
		for start := range slots {
			busy[start] = true
		}
	}
	for _, rows := range l.toRelay {
		for _, a := range rows {
			busy[a.Slot] = true
		}
	}
	return busy
}

// Forget frees the slots that are not busy and have had no news since a given
// time, and further ones, oldest news first, while too much is held.
func (l *Ledger) Forget(before time.Time) {
	busy, held := l.busy(), 0
	var idle []*slot
	for start, s := range l.slots {
		if !busy[start] {
			idle, held = append(idle, s), held+s.weight()
		}
	}
	slices.SortFunc(idle, func(a, b *slot) int {
		return cmp.Or(a.arrived.Compare(b.arrived), cmp.Compare(a.start, b.start))
	})
	for _, s := range idle {
		quiet := s.arrived.Before(before)
		// The word that a slot is final comes a late limit after it, and nothing waits for another.
		if !quiet && s.start.Time().Before(before) && s.arrived.Before(before.Add(time.Duration(l.ring.LateLimit))) {
			quiet = s.final()
		}
		if !quiet && (held <= l.capacity || len(s.rows) == 0) {
			continue
		}
		held -= s.weight()
		delete(l.slots, s.start)
		for _, w := range s.windows {
			for _, m := range w.messages {
				l.uncount(m)
			}
		}
		// One server's word for a slot of the future must not make all slots incomplete.
		if len(s.rows)+len(s.remainders) > 0 || s.start.Time().Before(s.arrived) {
			l.forgotten = max(l.forgotten, s.start)
		}
	}
}

func (s *slot) final() bool {
	for _, a := range s.rows {
		if !a.Final {
			return false
		}
	}
	return len(s.rows) > 0
}

func (s *slot) weight() int {
	n := len(s.rows) + len(s.remainders)
	for _, w := range s.windows {
		n += len(w.messages)
	}
	return n
}

// BeginReread returns incomplete slots whose past must be read again. Give
// Reread the outputs topic up to the present offsets, restore what was published
// for the slots, and then call EndReread. Apply and Flush may go on meanwhile.
func (l *Ledger) BeginReread() []market.Slot {
	starts := slices.Sorted(maps.Keys(l.incomplete))
	starts = starts[:min(len(starts), maxReread)]
	for _, start := range starts {
		l.incomplete[start].rereading = true
	}
	return starts
}

// Reread takes an earlier record, if its slot is being read again. It returns a
// refusal if that shows a record that Apply took to be a repeat.
func (l *Ledger) Reread(r Record) (refusal string) {
	h, refusal := l.Envelope(r)
	if refusal != "" || l.incomplete[h.Slot] == nil || !l.incomplete[h.Slot].rereading {
		return ""
	}
	var later []*message
	w := l.incomplete[h.Slot].windows[r.Partition]
	if w != nil {
		later = slices.Clone(w.messages)
	}
	refusal = l.take(r, h)
	if slices.ContainsFunc(later, func(m *message) bool { return !slices.Contains(w.messages, m) }) {
		return refusal
	}
	return ""
}

// EndReread lets the slots that were read again publish.
func (l *Ledger) EndReread() {
	for start, s := range l.incomplete {
		if s.rereading {
			s.incomplete, s.rereading, l.changed[start] = false, false, s
			delete(l.incomplete, start)
		}
	}
}
