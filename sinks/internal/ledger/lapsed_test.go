package ledger

import (
	"slices"
	"testing"
	"time"

	"github.com/gridveil/gridveil/deployment"
	"github.com/gridveil/gridveil/internal/testkit/testmarket"
	"github.com/gridveil/gridveil/market"
)

// age lets retention delete what is before some offsets, and restarts the ledger.
func (r *rig) age(expired, deleted []int) {
	r.forgetAll()
	r.expired, r.deleted, r.now = expired, deleted, r.now.Add(90*time.Minute) // just over a window's life
	r.restart(r.checkpoint())
}

// late delivers records that are newer than every head, and lets all waiting end.
func (r *rig) late(records ...testmarket.Record) {
	for _, record := range records {
		r.now = r.now.Add(time.Hour)
		r.store(record)
		r.now = r.now.Add(-time.Hour)
		r.settle()
		r.timeOut()
		r.l.GiveUp(r.now)
		r.settle()
	}
}

func TestALateShareStandsInForNoneThatHasExpired(t *testing.T) {
	for _, remainder := range []bool{false, true} {
		for _, spoke := range []bool{false, true} {
			for _, poke := range []int{0, 1} {
				r := underTwo(t, 3, 1, 2)
				outputs := r.Deal(testmarket.Deal{Slot: slot0, Remainder: remainder, Tamper: testmarket.WrongShare(3)})
				if r.send(outputs[:2]...); spoke {
					r.send(outputs[2])
				}
				r.timeOut()
				rows := len(r.rows[0])
				r.remainders, r.remaindersDeleted = nil, true
				clear(r.latest)
				r.age([]int{1}, []int{rows})
				r.late(append(r.madeUp(slot0, 0, poke), outputs[2])...)
				if len(r.rows[0]) > rows || len(r.remainders) > 0 {
					t.Errorf("having spoken %t and poked %d: published %+v and %+v", spoke, poke, r.rows[0][rows:], r.remainders)
				}
			}
		}
	}
}

func TestALateWordBringsNoPartialTotalForADeletedOne(t *testing.T) {
	m := underTwo(t, 3, 2, 1).Market
	first, second := m.Deal(testmarket.Deal{Slot: slot0}), m.Deal(testmarket.Deal{Slot: slot0, Region: 1})
	rest := m.Deal(testmarket.Deal{Slot: slot0, Region: 1, Remainder: true})
	poke := newRig(t, m, testmarket.TSO).madeUp(slot0, 1, 1)
	for _, words := range [][]testmarket.Record{second[2:], {poke[0], second[2]}, poke, rest[2:]} {
		for _, expired := range []int{0, 1, 3} {
			for _, deleted := range []int{0, 2} {
				r := newRig(t, m, testmarket.TSO)
				r.send(slices.Concat(first, second[:2])...)
				r.timeOut()
				r.now = r.now.Add(3 * time.Hour) // after the head
				r.send(rest[:2]...)
				r.now = r.now.Add(-3 * time.Hour)
				r.timeOut()
				r.send(m.Deal(testmarket.Deal{Slot: testmarket.Slot(1)})...)
				rows := len(r.rows[0])
				r.age([]int{3, expired}, []int{rows - 2, deleted})
				r.late(words...)
				for _, a := range r.rows[0][rows:] {
					if a.Slot == slot0 {
						t.Errorf("with %d outputs expired and %d rows deleted: published %+v", expired, deleted, a)
					}
				}
			}
		}
	}
}

func TestRetentionHoldsUpNothingThatItHasLeftWhole(t *testing.T) {
	for name, play := range map[string]func(r *rig, outputs []testmarket.Record){
		"a backfill that a cheat has announced": func(r *rig, outputs []testmarket.Record) {
			r.send(r.madeUp(slot0, 0, 1)...)
			r.age([]int{3, 3}, []int{6, 2})
			r.late(outputs[:2]...)
		},
		"a restart between two outputs": func(r *rig, outputs []testmarket.Record) {
			r.now = r.now.Add(48 * time.Hour)
			r.send(outputs[0])
			r.age([]int{3, 3}, []int{6, 2})
			r.late(outputs[1])
		},
		"a ruling": func(r *rig, outputs []testmarket.Record) {
			r.send(outputs[:2]...)
			r.now = r.now.Add(48 * time.Hour)
			r.age([]int{3, 3}, []int{6, 2})
			r.late(r.ruling(0, 3))
		},
	} {
		m := underTwo(t, 3, 2, 1).Market
		m.LateLimit = m.Grace + deployment.Duration(24*time.Hour)
		r := newRig(t, m, testmarket.TSO)
		for region := range 2 {
			r.send(r.Deal(testmarket.Deal{Slot: testmarket.Slot(1), Region: region})...)
		}
		play(r, r.Deal(testmarket.Deal{Slot: slot0}))
		if r.row(0, "A", "S1").Import.Wh != 1000 || name != "a ruling" && r.row(0, "*", "*").Import.Status != market.Partial {
			t.Errorf("%s: published %+v", name, r.latest)
		}
	}
}

// resumeAfterAPause returns a rig that has started on topics that retention has emptied.
func resumeAfterAPause(t *testing.T, lateLimit time.Duration) *rig {
	m := underTwo(t, 3, 2, 1).Market
	m.Grace, m.LateLimit = deployment.Duration(time.Hour), deployment.Duration(lateLimit)
	r := newRig(t, m, testmarket.TSO)
	for region := range 2 {
		r.send(r.Deal(testmarket.Deal{Slot: slot0, Region: region})...)
	}
	r.remaindersDeleted = true
	r.age([]int{3, 3}, []int{len(r.rows[0]), len(r.rows[1])})
	return r
}

// The sink waits a grace period for a silent server, and another for a region.
func TestWithNoLateLimitWhatHasJustArrivedHasNotLapsed(t *testing.T) {
	r := resumeAfterAPause(t, 0)
	wait := func() {
		r.checkpoint()
		r.now = r.now.Add(time.Duration(r.Grace))
	}
	for _, remainder := range []bool{false, true} {
		for _, output := range r.Deal(testmarket.Deal{Slot: testmarket.Slot(1), Remainder: remainder})[:2] {
			r.checkpoint()
			r.now = r.now.Add(time.Second)
			r.send(output)
		}
		wait()
		r.timeOut()
		if !remainder {
			wait()
			r.l.GiveUp(r.now)
			r.settle()
		}
	}
	r.want(1, "A", "S1", "1000/10 ok r0")
	r.want(1, "*", "*", "1000/10 partial r0")
	if len(r.remainders) != 1 {
		t.Errorf("the remainders are %+v", r.remainders)
	}
}

func TestAPartitionThatWasEmptyHasLostNothingOfLaterSlots(t *testing.T) {
	r := resumeAfterAPause(t, 48*time.Hour)
	for region := range 2 {
		r.send(r.Deal(testmarket.Deal{Slot: testmarket.Slot(1000), Region: region})...)
	}
	r.now = testmarket.Slot(2001).Time()
	outputs := r.Deal(testmarket.Deal{Slot: testmarket.Slot(2000)})
	r.send(outputs[0])
	r.checkpoint()
	r.now = r.now.Add(72 * time.Hour)
	r.send(outputs[1:]...)
	r.want(2000, "A", "S1", "1000/10 ok r0")
}
