package ledger

import (
	"cmp"
	"slices"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// A window is one region in one slot.
type window struct {
	messages []*message // by offset
	changed  bool
	// matched is set once the messages are known to lead to the published
	// rows. Until then some may have expired, and the rest could undo a figure.
	matched     bool
	lapsed      bool            // no row is left to match them with
	named       schemas.Servers // as faulty by those rows, though not by the messages
	publishedAt time.Time       // of the last row that was restored
	outcome     outcome
	remainder   outcome                // of the remainder that this window is the last of
	stalled     map[[32]byte]time.Time // since when each attempt has waited for a silent server
}

// keep adds m to its window, unless it is there already or past a limit.
func (l *Ledger) keep(r Record, start market.Slot, m *message) (refusal string) {
	var peers []*message
	s := l.slots[start]
	if s != nil && s.windows[r.Partition] != nil {
		for _, other := range s.windows[r.Partition].messages {
			if other.kind != m.kind || other.attempt != m.attempt {
				continue
			}
			if other.sender == m.sender {
				return l.keepFirst(s, r.Partition, other, m)
			}
			peers = append(peers, other)
		}
	}
	m.unbacked = m.sender != 0 && len(peers) < l.ring.Threshold
	if s == nil {
		s = &slot{start: start, windows: map[int]*window{}, arrived: r.Time, incomplete: start <= l.forgotten}
		l.slots[start] = s
	}
	w := s.windows[r.Partition]
	if w == nil {
		w = &window{}
		s.windows[r.Partition] = w
	}
	w.insert(m)
	if s.hasNews = s.hasNews || r.Offset >= l.positions[r.Partition].Done; s.incomplete && s.hasNews {
		l.incomplete[start] = s
	}
	// A server's first word matters too. Otherwise a cheat could open the slot early,
	// and so have it freed between one honest output and the next.
	if (!m.unbacked || !s.spoken.Has(m.sender)) && r.Time.After(s.arrived) {
		s.arrived = r.Time
	}
	if m.sender != 0 {
		s.spoken |= schemas.ServersOf(m.sender)
	}
	if m.unbacked {
		l.count(place{s, r.Partition, m})
		return l.dropOldest(w, m)
	}
	for _, peer := range peers {
		l.uncount(peer)
	}
	if w.changed = true; !s.incomplete {
		l.changed[start] = s
	}
	return ""
}

// keepFirst settles between two messages of one name. The one that is first in
// the partition counts, and in a reread that is the one read second.
func (l *Ledger) keepFirst(s *slot, region int, held, m *message) (refusal string) {
	if w := s.windows[region]; m.offset < held.offset {
		if m.unbacked = held.unbacked; m.unbacked {
			l.count(place{s, region, m})
		}
		l.remove(w, held)
		w.insert(m)
	}
	if held.digest != m.digest {
		return refusals.Conflicting
	}
	if m.kind == schemas.KindFinal { // a server says it again after a restart
		return ""
	}
	return refusals.Replayed
}

func (w *window) insert(m *message) {
	at, _ := slices.BinarySearchFunc(w.messages, m.offset, func(m *message, offset int64) int { return cmp.Compare(m.offset, offset) })
	w.messages = slices.Insert(w.messages, at, m)
}

func (l *Ledger) remove(w *window, m *message) {
	l.uncount(m)
	w.messages = slices.DeleteFunc(w.messages, func(other *message) bool { return other == m })
}
