package ledger

import (
	"testing"
	"time"

	"github.com/gridveil/gridveil/internal/testkit/testmarket"
	"github.com/gridveil/gridveil/market"
)

// madeUp returns server 3's outputs of so many attempts that nobody else knows.
func (r *rig) madeUp(slot market.Slot, region, attempts int) (records []testmarket.Record) {
	for i := range attempts {
		records = append(records, r.Deal(testmarket.Deal{Slot: slot, Region: region, Attempt: 1000 + i, Live: []int{3}})...)
	}
	return records
}

func TestAServerThatSpeaksEarlyGetsNoHonestOutputForgotten(t *testing.T) {
	for _, ahead := range []time.Duration{time.Hour, 3 * time.Hour} {
		r := underTwo(t, 3, 1, 1)
		r.now = slot0.Time().Add(-ahead)
		r.send(r.madeUp(slot0, 0, 1)...)
		r.now = r.now.Add(2 * time.Hour)
		outputs := r.Deal(testmarket.Deal{Slot: slot0, Release: last, Tamper: testmarket.WrongShare(3)})
		r.send(outputs[0])
		r.l.Forget(r.now.Add(-time.Hour))
		r.send(outputs[1:]...)
		r.timeOut()
		r.want(0, "A", "S1", "0/0 disputed r0")
	}
}

func TestAServerThatRepeatsItselfKeepsNoSlotHeld(t *testing.T) {
	r := underTwo(t, 3, 1, 1)
	outputs := r.madeUp(slot0, 0, 2)
	r.send(outputs[0])
	r.now = r.now.Add(2 * time.Hour)
	r.send(outputs[1])
	if r.l.Forget(r.now.Add(-time.Hour)); len(r.l.slots) != 0 {
		t.Error("the slot is still held")
	}
}
