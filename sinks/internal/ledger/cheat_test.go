package ledger

import (
	"slices"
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

// leaveRoom has server 3 use up its allowance, but for so many outputs.
func (r *rig) leaveRoom(outputs int) {
	r.l.unbacked[3] += maxUnbackedBytes - outputs*(messageBytes+100)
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

// A window whose messages do not lead to its rows would take no further revision.
func TestAFloodFreezesNoWindow(t *testing.T) {
	for name, play := range map[string]func(r *rig, own, others []testmarket.Record){
		"a replay meets it first": func(r *rig, own, others []testmarket.Record) {
			r.send(slices.Concat(own, others)...)
			r.send(r.madeUp(testmarket.Slot(1), 0, 5)...)
			r.l = New(r.Ring(r.party))
			r.leaveRoom(3)
			for _, record := range slices.Concat(r.outputs...) {
				r.l.Apply(record)
			}
			r.restore(make([]Position, 2))
		},
		"a replay keeps what it crowded out": func(r *rig, own, others []testmarket.Record) {
			r.leaveRoom(0)
			r.send(slices.Concat(own, others)...)
			r.timeOut()
			r.restart(nil)
		},
		"a reread meets its end first": func(r *rig, own, others []testmarket.Record) {
			flood := r.madeUp(slot0, 1, maxUnbackedInWindow)
			r.send(slices.Concat(own, flood[1:], others)...)
			r.l.GiveUp(r.now)
			r.settle()
			r.forgetAll()
			r.send(flood[0])
		},
	} {
		for servers, liar := range map[int]int{3: 0, 4: 3} {
			r := underTwo(t, servers, 2, 1)
			outputs := r.Deal(testmarket.Deal{Slot: slot0, Region: 1, Tamper: testmarket.WrongShare(liar)})
			play(r, outputs[2:3], slices.Concat(outputs[:2], outputs[3:]))
			r.settle()
			r.send(r.Deal(testmarket.Deal{Slot: slot0, Region: 1, Revision: 1})...)
			if a := r.row(0, "B", "S1"); a.Import.Wh != 2000 {
				t.Errorf("%s, among %d servers: got %+v", name, servers, a)
			}
		}
	}
}

// Retention cuts each partition anywhere, also between the rows of one slot.
func TestOneServerHasNoTotalMadeOfWhatRetentionLeft(t *testing.T) {
	second := func(supplier, _ int) market.Figure { return map[int]market.Figure{2: {Wh: 5, Meters: 5}}[supplier] }
	m := testmarket.WithRecipients(3, 1, 2, 2)
	past := [][]testmarket.Record{
		m.Deal(testmarket.Deal{Slot: slot0}), m.Deal(testmarket.Deal{Slot: slot0, Region: 1}), m.Deal(testmarket.Deal{Slot: slot0, Revision: 1, Figure: second}),
	}
	word := newRig(t, m, testmarket.TSO).madeUp(slot0, 1, 1)
	for _, expired := range [][]int{{6, 3}, {6, 0}, {3, 0}, {0, 3}} {
		for deleted := range 11 * 4 {
			r := newRig(t, m, testmarket.TSO)
			for _, records := range past {
				r.send(records...)
			}
			r.forgetAll()
			r.expired, r.deleted = expired, []int{deleted / 4, deleted % 4}
			r.restart(r.checkpoint())
			r.now = r.now.Add(time.Hour)
			r.store(word...)
			r.now = r.now.Add(-time.Hour) // for the head
			n := r.settle()
			if r.l.GiveUp(r.now); n+r.settle() != 0 {
				t.Fatalf("with %v outputs expired and %v rows deleted, the rows are %v", expired, r.deleted, r.rows)
			}
		}
	}
}

// The first of a server's two shares is crowded out, but not in the replay.
func TestAServerThatTakesBackAShareFreezesNoWindow(t *testing.T) {
	r := underTwo(t, 4, 1, 1)
	outputs := r.Deal(testmarket.Deal{Slot: slot0})
	r.leaveRoom(0)
	r.send(outputs[2])
	outputs[2] = r.Deal(testmarket.Deal{Slot: slot0})[2] // of another polynomial
	r.send(outputs[0], outputs[1], outputs[3], outputs[2])
	r.restart(nil)
	if n := r.settle(); n != 0 {
		t.Errorf("the replay published %d rows", n)
	}
	r.send(r.Deal(testmarket.Deal{Slot: slot0, Revision: 1})...)
	if a := r.row(0, "A", "S1"); a.Import.Wh != 2000 || !slices.Equal(a.FaultyServers, []int{3}) {
		t.Errorf("got %+v", a)
	}
}
