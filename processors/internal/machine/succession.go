package machine

import (
	"cmp"
	"slices"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// A server's new holder has no checkpoint of its own, and the head of the log may
// be gone. It does not take its predecessor's word, which could close its slots
// or hide their rosters. It takes what τ+1 servers say, so an honest one has.
// So does an old holder, for whose checkpoints nobody waits before trimming the log.

// succession is what the log shows of the servers' changes of key.
type succession struct {
	spoken      [mpc.MaxServers + 1]speech
	checkpoints [mpc.MaxServers + 1]struct {
		expired slotSet
		resume  int64
		signed  market.Slot
	}
}

// inherit takes a checkpoint of another server, or of another holder of this one.
func (m *Machine) inherit(signed *schemas.Signed, record *schemas.Checkpoint, at Record) {
	h, all := &m.history, &m.succession.checkpoints
	if len(m.Ring.Gaps()) == 0 || h.anchored {
		return
	}
	latest := &all[terms.ServerID(signed.Signer)]
	expired, ok := expiredBy(record, at)
	// A peer can write a copy of an older one, and in a lost log its resume may have been higher.
	older := cmp.Or(cmp.Compare(signed.Slot, latest.signed), cmp.Compare(record.Resume, latest.resume)) < 0
	if !ok || older || !expired.onGrid(m.Ring.Length) || !(author{Schedule: m.Ring.Schedule, party: signed.Signer}).heldKey(signed.KeyID, at.Time) {
		return
	}
	latest.expired, latest.resume, latest.signed = expired, record.Resume, signed.Slot
	// Between two neighbouring bounds, each server says the same of every slot.
	var bounds []int64
	for _, c := range all {
		for _, s := range c.expired {
			bounds = append(bounds, s.from, s.to)
		}
	}
	slices.Sort(bounds)
	bounds = slices.Compact(bounds)
	var agreed slotSet
	for i := 1; i < len(bounds); i++ {
		s, votes := span{bounds[i-1], bounds[i]}, 0
		for _, c := range all {
			votes += one(c.expired.covers(s))
		}
		if votes > m.Ring.Threshold {
			agreed, h.changed = agreed.add(s), h.changed || !h.expired.covers(s)
		}
	}
	m.takeExpired(agreed)
	// What lies before a server's resume is about slots that it calls expired.
	var resumes []int64
	for _, c := range all {
		if !slices.ContainsFunc(c.expired, func(s span) bool { return !h.expired.covers(s) }) {
			resumes = append(resumes, c.resume)
		}
	}
	if slices.Sort(resumes); len(resumes) > m.Ring.Threshold {
		h.covered = max(h.covered, resumes[len(resumes)-1-m.Ring.Threshold])
	}
}

// onGrid reports whether the set has whole slots only. One server can pick where an
// agreed range ends, and the windows that are due are counted on from there.
func (ss slotSet) onGrid(length time.Duration) bool {
	seconds := int64(length / time.Second)
	return !slices.ContainsFunc(ss, func(s span) bool { return s.from%seconds != 0 || s.to%seconds != 0 })
}

func (ss slotSet) covers(s span) bool { return int64(ss.firstFree(market.Slot(s.from))) >= s.to }
