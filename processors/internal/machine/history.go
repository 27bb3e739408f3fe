package machine

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sort"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// history is what remains of expired windows. A server must never forget that
// a slot had a roster: replayed shares could make a second, one meter short.
type history struct {
	expired  slotSet
	changed  bool  // since the last checkpoint in the log
	position int64 // in the control partition
	stored   int64 // the latest of the broker's times there, in Unix milliseconds
	resume   int64 // where the next replay may start
	covered  int64 // a checkpoint stands in for the records before this
	anchored bool  // the replay began at a checkpoint
	cut      cut   // in an audit
	doubts   map[market.Slot]doubt

	written time.Time // this incarnation's last checkpoint
	offered []byte

	finals    map[market.Slot]int // the revisions of windows whose recipients must be told
	lastFinal time.Time           // when a window last became final
}

// ErrHistoryLost means that control records are gone that no checkpoint covers.
var ErrHistoryLost = errors.New("control records are gone that this server has no checkpoint for, so it cannot tell which slots already have a roster")

// Offsets say where a replay may start.
type Offsets struct{ Control, Shares int64 }

// Offsets returns a point to resume from. It rests on stored records alone, so
// it stays valid for ever, whoever saves it and when.
func (m *Machine) Offsets() Offsets {
	o := Offsets{m.history.resume, m.position}
	for _, w := range m.windows {
		if len(w.spans) > 0 {
			o.Shares = min(o.Shares, w.spans[0].from)
		}
		if len(w.repeats.list) > 0 {
			o.Shares = min(o.Shares, w.repeats.list[0].offset)
		}
	}
	return o
}

func (h *history) resumed(from int64) error {
	if h.covered < from {
		return headLost(from)
	}
	// A release without anchors, or ExpireBefore, has left no checkpoint to begin at.
	h.resume, h.changed = from, h.changed || !h.anchored && len(h.expired) > 0
	return nil
}

func headLost(start int64) error {
	return fmt.Errorf("%w (the log starts at offset %d)", ErrHistoryLost, start)
}

func (m *Machine) lateLimit(w *window) time.Time {
	return later(w.agreed, m.end(w.slot)).Add(time.Duration(m.Ring.LateLimit))
}

// voteToExpire votes once a window has nothing under way and takes no more
// readings, and the peers have had a timeout to offer their last ones. They could
// offer none during a round, which an outage can draw out past the late limit.
func (m *Machine) voteToExpire(w *window) error {
	r := w.open()
	busy := r.number == 0 || r.holders != 0 || r.offered != nil || w.computing() || w.waiting()
	due := later(m.lateLimit(w), w.settledAt).Add(m.Timeout)
	if busy || w.final || w.votes.Has(m.self) || !m.readUpTo(due) || !m.toSay(w, statement{"expiry", r.number, 0}) {
		return nil
	}
	return m.say(w.slot, &schemas.Expiry{Rounds: r.number})
}

func (m *Machine) onExpiry(w *window, from int, record *schemas.Expiry) (reason string) {
	if w.votes.Has(from) || record.Rounds < len(w.settled()) {
		return refusals.Replayed
	}
	if record.Rounds == 0 || record.Rounds > len(w.settled()) || w.computing() {
		return refusals.Invalid
	}
	m.countVote(w, from)
	return ""
}

// countVote expires a window on τ+1 votes, so τ servers cannot shut late meters out.
func (m *Machine) countVote(w *window, from int) {
	if w.votes |= schemas.ServersOf(from); w.votes.Count() > m.Ring.Threshold {
		m.expire(w, true)
	}
}

// expire ends a window's readings. It is kept while a remainder may need its
// accounts. With tell, the recipients are yet to learn that it is final.
func (m *Machine) expire(w *window, tell bool) {
	if tell && w.v2 && !w.foreign && m.Audit == nil {
		m.history.finals[w.slot] = w.revisions
	}
	if w.final = w.v2; w.foreign || w.terms.Protocol.Remainder == "" {
		m.forget(w)
		return
	}
	m.sweepDue, m.history.lastFinal = true, m.now
	if m.Audit == nil {
		m.release(w.open())
		w.fresh, w.left, w.spans, w.leftSpans, w.offerAgain, w.correctedTo = meterSet{}, meterSet{}, nil, nil, false, 0
		for _, r := range w.settled() {
			if r.roster != nil {
				r.roster.meters, r.roster.groups = meterSet{}, nil
			}
		}
	}
}

// forget leaves of a window only that it has expired.
func (m *Machine) forget(w *window) {
	if m.Audit == nil {
		m.history.expired = m.history.expired.add(span{int64(w.slot), int64(w.slot.Add(m.Ring.Length))})
		m.history.changed = true
		m.history.outlive(w)
		m.drop(w)
	}
}

// tellFinals tells the recipients of the windows that have expired. A crash
// loses nothing: the checkpoint that covers a window is written only afterwards,
// and until then a replay finds the window again.
func (m *Machine) tellFinals() error {
	for _, slot := range slices.Sorted(maps.Keys(m.history.finals)) {
		final := &schemas.Final{Revisions: m.history.finals[slot]}
		if err := m.tell(&m.effects.Records, schemas.Sealed{Kind: schemas.KindFinal, Slot: slot}, func([]int) schemas.Record { return final }); err != nil {
			return err
		}
	}
	clear(m.history.finals)
	return nil
}

// A slotSet is ascending ranges of time, with gaps between them.
type slotSet []span

// reaching returns the position of the first range that ends at or after t.
func (ss slotSet) reaching(t int64) int {
	return sort.Search(len(ss), func(i int) bool { return ss[i].to >= t })
}

func (ss slotSet) has(slot market.Slot) bool { return ss.firstFree(slot) != slot }

// firstFree returns the first slot from the given one on that is not in the set.
func (ss slotSet) firstFree(slot market.Slot) market.Slot {
	if i := ss.reaching(int64(slot)); i < len(ss) && ss[i].from <= int64(slot) {
		return market.Slot(ss[i].to)
	}
	return slot
}

func (ss slotSet) add(s span) slotSet {
	lo := ss.reaching(s.from)
	hi := lo
	for ; hi < len(ss) && ss[hi].from <= s.to; hi++ {
		s = span{min(s.from, ss[hi].from), max(s.to, ss[hi].to)}
	}
	return slices.Replace(ss, lo, hi, s)
}
