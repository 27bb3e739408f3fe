package machine

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// This file tells producers which of their readings cannot count, and why.

// turnAway counts readings that cannot count, and gives notice of them. Meters
// is nil where that holds for a whole record.
func (m *Machine) turnAway(slot market.Slot, offset int64, reason string, n int, meters []uint32) {
	m.refuse(reason, n, market.Party{})
	if reason != "" && slot.Check(m.Ring.Length) == nil {
		m.notify(slot, offset, reason, n, meters)
	}
}

// notify writes a notice, if the deployment has a topic for them.
func (m *Machine) notify(slot market.Slot, offset int64, reason string, n int, meters []uint32) {
	if len(m.Ring.Protocols) == 0 || reason != "" && n == 0 || m.Ring.Lacks(slot) {
		return
	}
	notice := &schemas.Notice{Offset: offset, Reason: reason, Count: n}
	for _, meter := range meters[:min(len(meters), refusals.MaxNamed)] {
		notice.Meters = binary.LittleEndian.AppendUint32(notice.Meters, meter)
	}
	signed, err := m.Ring.Sign(keys.ForNotices, m.Region, slot, notice)
	if m.fail(err); err == nil {
		m.effects.Records = append(m.effects.Records, Record{Topic: m.topics.Notices(), Key: schemas.Key(m.name, slot), Value: schemas.Encode(signed)})
	}
}

func (m *Machine) fail(err error) { m.failure = cmp.Or(m.failure, err) }

// An ask is a producer's request for all notices of the records before it.
type ask struct {
	slot   market.Slot
	offset int64
}

func (m *Machine) answerAsks() error {
	if len(m.asks) == 0 {
		return nil
	}
	for _, slot := range slices.Sorted(maps.Keys(m.windows)) {
		if err := m.judgeRepeats(m.windows[slot], true); err != nil {
			return err
		}
	}
	for _, a := range m.asks {
		m.notify(a.slot, a.offset, "", 0, nil)
	}
	m.asks = nil
	return nil
}

// repeats are further readings of meters whose first is no longer in memory.
// Whether one is a harmless resend or a changed reading takes a reread, so they
// are gathered for a while.
type repeats struct {
	list  []repeat
	since time.Time
}

type repeat struct {
	offset int64
	share  // without its row
}

const maxRepeats = 1 << 18

func (m *Machine) noteRepeat(w *window, offset int64, s share) {
	if len(w.repeats.list) == 0 {
		w.repeats.since = m.now
	}
	s.row = nil
	w.repeats.list = append(w.repeats.list, repeat{offset, s})
	m.touch(w)
}

// conflicts reports whether a reading differs from a kept sharing. Sharings in
// different formats cannot be compared.
func conflicts(s share, keptID []byte, keptVersion int64) bool {
	return (s.version == sharing.Legacy) == (keptVersion == sharing.Legacy) && !bytes.HasPrefix(s.id[:], keptID)
}

// judgeRepeats compares the repeats with the sharings that count, or are about
// to. One of which this server has no other is taken for a resend.
func (m *Machine) judgeRepeats(w *window, now bool) error {
	list := w.repeats.list
	if len(list) == 0 || !now && len(list) < maxRepeats && !m.reached(w.repeats.since.Add(m.Timeout)) {
		return nil
	}
	w.repeats = repeats{}
	var meters meterSet
	for _, r := range list {
		meters.add(r.meter)
	}
	counted := m.layerOf(w.before(w.open()), meters, 0)
	counted.shares = &collection{idSize: w.idSize()}
	defer m.free(&counted.shares)
	if _, err := m.readLayer(w, counted); err != nil {
		return err
	}
	if waiting := meters.without(&counted.meters); waiting.count > 0 {
		counted.shares.view = m.view(w)
		wanted := func(meter uint32, version int64) bool { return waiting.has(meter) && w.takes(meter, version) }
		if _, err := m.gather(w, counted.shares, w.leftSpans.union(w.spans), wanted); err != nil {
			return err
		}
	}
	var conflicting []uint32
	for i, r := range list {
		kept := counted.shares.id(r.meter)
		if kept != nil && conflicts(r.share, kept, counted.shares.version(r.meter)) || kept == nil && w.refused(r.meter) {
			conflicting = append(conflicting, r.meter)
		} else {
			m.refuse(refusals.Replayed, 1, market.Party{})
		}
		if i == len(list)-1 || list[i+1].offset != r.offset {
			m.turnAway(w.slot, r.offset, refusals.Conflicting, len(conflicting), conflicting)
			conflicting = nil
		}
	}
	return nil
}

// refused reports whether a meter's reading failed its checks, so that only a correction can count.
func (w *window) refused(meter uint32) bool { return !w.counted.has(meter) && !w.takes(meter, 0) }
