package ledger

import (
	"slices"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/mpc"
)

// A server's message is backed once τ+1 servers have named its attempt, for then
// an honest one has. These limits hold for each server's unbacked messages, so a
// server that makes up attempts crowds out nothing but its own.
//
// The oldest give way, so that only what follows a message can crowd it out. A replay
// takes the partitions in another order, and must not lose a share that has counted.
const (
	maxUnbackedInWindow = 32
	maxUnbackedBytes    = 64 << 20
	messageBytes        = 1024 // what an output costs besides its shares, with a slot of its own
)

func (m *message) size() int { return messageBytes + len(m.shares)*mpc.ElementSize }

func anyBacked(messages []*message) bool {
	return slices.ContainsFunc(messages, func(m *message) bool { return !m.unbacked })
}

func (s *slot) backed() bool {
	for _, w := range s.windows {
		if anyBacked(w.messages) {
			return true
		}
	}
	return false
}

// lastWord returns a window's last backed message, or else its last. An unbacked
// one does not show a replay that anything is left to do.
func (w *window) lastWord() *message {
	for _, m := range slices.Backward(w.messages) {
		if !m.unbacked {
			return m
		}
	}
	return w.messages[len(w.messages)-1]
}

// A place is where an unbacked message is held.
type place struct {
	slot    *slot
	region  int
	message *message
}

// count counts a message against its sender.
func (l *Ledger) count(p place) {
	m := p.message
	m.queued = l.queues[m.sender].PushBack(p)
	l.unbacked[m.sender] += m.size()
}

// uncount stops counting m against its sender.
func (l *Ledger) uncount(m *message) {
	if m.unbacked {
		l.queues[m.sender].Remove(m.queued)
		m.unbacked, m.queued = false, nil
		l.unbacked[m.sender] -= m.size()
	}
}

// dropOldest brings the sender of a new unbacked message back within its limits.
func (l *Ledger) dropOldest(w *window, m *message) (refusal string) {
	// In a reread the window already has later messages.
	upToIt := slices.DeleteFunc(slices.Clone(w.messages), func(other *message) bool {
		return !other.unbacked || other.sender != m.sender || other.offset > m.offset
	})
	if len(upToIt) > maxUnbackedInWindow {
		l.remove(w, upToIt[0])
		refusal = refusals.TooMany
	}
	for queue := &l.queues[m.sender]; l.unbacked[m.sender] > maxUnbackedBytes && queue.Len() > 0; {
		oldest, _ := queue.Front().Value.(place)
		l.drop(oldest)
		refusal = refusals.TooMany
	}
	return refusal
}

// drop frees a message, and a window or a slot that has nothing else.
func (l *Ledger) drop(p place) {
	s, w := p.slot, p.slot.windows[p.region]
	if l.remove(w, p.message); len(w.messages) == 0 {
		delete(s.windows, p.region)
	}
	if s.weight() == 0 {
		delete(l.slots, s.start)
		delete(l.changed, s.start)
		delete(l.incomplete, s.start)
	}
}
