package machine_test

import (
	"strings"
	"testing"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/processors/internal/machine"
	"github.com/gridveil/gridveil/schemas"
)

// lostThenTrimmed has servers 2 and 3 lose a long log, and finish a slot in a new one,
// which is cut behind it. Before their checkpoints lie copies of those in the lost log.
func lostThenTrimmed(t *testing.T) (_ scene, trimmed market.Slot) {
	s := newScene(t, setting{lateLimit: time.Minute, newKey: true}, 3, 2, 3)
	pad := func(to int64) {
		for s.control().end() < to {
			s.store(s.Topics.Control(), []byte("junk"))
		}
	}
	s.absent = schemas.ServersOf(1)
	pad(100)
	s.sendSlots(0, 1)
	copies := append(recordsOf[*schemas.Checkpoint](s.world, 2), recordsOf[*schemas.Checkpoint](s.world, 3)...)
	s.killAll()
	*s.control(), trimmed = topic{}, market.SlotAt(s.now, slotLength)
	for id := 2; id <= 3; id++ {
		s.put(testkit.Must(machine.ExpireBefore(s.server(id), 0, trimmed, 0, s.now)))
		testkit.Must(s.launch(id, launch{}))
	}
	s.send(trimmed, meters(0, 3), 2, 3)
	s.run(time.Second)
	cut := s.control().end()
	s.send(slotAt(20), meters(0, 3), 2, 3)
	s.run(time.Second)
	pad(200)
	for _, r := range copies {
		s.put(r)
	}
	s.until("the checkpoints", func() bool { return s.instance(2).Offsets().Control == cut && s.instance(3).Offsets().Control == cut })
	s.killAll()
	s.control().start = cut
	return s, trimmed
}

func TestACheckpointFromALostLogHidesNoTrimmedSlotFromAnAudit(t *testing.T) {
	s, trimmed := lostThenTrimmed(t)
	if _, err := s.launch(2, launch{audit: &market.Audit{From: trimmed}}); err == nil || !strings.Contains(err.Error(), "has been trimmed") {
		t.Errorf("the audit starts with %v", err)
	}
}

func TestACheckpointFromALostLogHidesNoTrimmedSlotFromANewHolder(t *testing.T) {
	s, trimmed := lostThenTrimmed(t)
	s.start1(launch{ring: s.newHolder(), from: machine.Offsets{Shares: s.topic(s.Topics.Shares(1)).end()}})
	s.send(trimmed, meters(0, 2), 1)
	s.run(time.Second)
	s.wantRefused(1, counts{refusals.TooLate: 2})
}

// The offsets in a checkpoint outlast the shares topic, which committed ones do not.
func TestACheckpointSkipsNothingInASharesTopicThatWasMadeAgain(t *testing.T) {
	s := newScene(t, setting{lateLimit: time.Minute}, 3)
	s.sendSlots(0, 1)
	s.killAll()
	for _, id := range s.everyServer().IDs() {
		*s.topic(s.Topics.Shares(id)) = topic{}
	}
	s.send(slotAt(3), meters(0, 3))
	for _, id := range s.everyServer().IDs() {
		testkit.Must(s.launch(id, launch{}))
	}
	s.run(time.Second)
	s.wantSum(slotAt(3), meters(0, 3))
}

// Two servers have called the time up to the seventh second of a slot expired.
// A new holder that went on from there would never be on the grid again.
func TestACheckpointOffTheGridGivesANewHolderNoSlots(t *testing.T) {
	s := newScene(t, setting{newKey: true, start: slot0}, 3, 2)
	s.killAll()
	s.now = slotAt(5).Time()
	s.put(testkit.Must(machine.ExpireBefore(s.server(2), 0, slotAt(4), 0, s.now)))
	s.put(testkit.Must(machine.ExpireBefore(s.server(3), 0, slotAt(2)+7, 0, s.now)))
	in := s.start1(launch{ring: s.newHolder()})
	s.run(time.Minute)
	for _, status := range in.Status() {
		if err := status.Slot.Check(slotLength); err != nil {
			t.Error(err)
		}
	}
	if len(in.Status()) == 0 {
		t.Error("it opens no window")
	}
}
