package ledger

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gridveil/gridveil/deployment"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/testkit/testmarket"
	"github.com/gridveil/gridveil/market"
)

func TestAFreedSlotTakesNewsAndIgnoresReplays(t *testing.T) {
	r := newRig(t, testmarket.WithRecipients(3, 1, 2, 1), testmarket.TSO)
	first := r.Deal(testmarket.Deal{Slot: testmarket.Slot(5)})
	r.send(first...)
	r.send(r.Deal(testmarket.Deal{Slot: testmarket.Slot(5), Revision: 1})...)
	r.l.GiveUp(r.now)
	r.settle()
	if r.forgetAll(); len(r.l.slots) != 0 {
		t.Fatal("the slot is still held")
	}
	if r.send(first...) != 0 || r.refused[refusals.Replayed] != 3 {
		t.Errorf("the replay published rows, or was counted as %v", r.refused)
	}
	r.forgetAll()
	r.restart(r.checkpoint())
	r.send(r.Deal(testmarket.Deal{Slot: testmarket.Slot(5), Region: 1})...)
	r.want(5, "*", "*", "3000/30 ok r1")
	r.send(r.Deal(testmarket.Deal{Slot: testmarket.Slot(2)})...) // a backfill
	r.want(2, "A", "S1", "1000/10 ok r0")
}

func TestExpiredOutputsUndoNoFigure(t *testing.T) {
	for expired := range 7 {
		for _, checkpointed := range []bool{false, true} {
			r := newRig(t, testmarket.WithRecipients(3, 1, 2, 1), testmarket.TSO)
			first := r.Deal(testmarket.Deal{Slot: slot0})
			r.send(first...)
			r.send(r.Deal(testmarket.Deal{Slot: slot0, Revision: 1})...)
			r.l.GiveUp(r.now)
			r.settle()
			var positions []Position
			if r.forgetAll(); checkpointed {
				positions = r.checkpoint()
			}
			r.expired[0] = expired
			r.restart(positions)
			if n := r.settle() + r.send(first...); n != 0 {
				t.Errorf("with %d outputs expired, %d rows were published", expired, n)
			}
			if expired > 3 && !strings.Contains(fmt.Sprint(r.l.Troubles()), "expired") {
				t.Errorf("with %d outputs expired: %v", expired, r.l.Troubles())
			}
			r.send(r.Deal(testmarket.Deal{Slot: slot0, Region: 1})...)
			r.want(0, "*", "*", "3000/30 ok r1")
		}
	}
}

func TestARestartReplaysOnlyWhatIsHeld(t *testing.T) {
	r := newRig(t, testmarket.WithRecipients(3, 1, 1, 1), testmarket.TSO)
	for i := range 100 {
		r.now = r.now.Add(time.Minute)
		r.send(r.Deal(testmarket.Deal{Slot: testmarket.Slot(i)})...)
		r.l.Forget(r.now.Add(-4 * time.Minute))
	}
	if replayed := r.restart(r.checkpoint()); replayed != 15 || len(r.l.BeginReread()) != 0 || r.settle() != 0 {
		t.Errorf("replayed %d outputs, want the 15 of five slots and nothing further", replayed)
	}
}

func TestALongBackfillIsFreedEarlyButNothingUnfinished(t *testing.T) {
	r := newRig(t, testmarket.WithRecipients(3, 1, 2, 1), testmarket.TSO)
	r.l.capacity = 3 * 12 // a full slot has six rows and six outputs
	r.send(r.Deal(testmarket.Deal{Slot: slot0})...)
	for i := 1; i <= 10; i++ {
		r.send(slices.Concat(r.Deal(testmarket.Deal{Slot: testmarket.Slot(i)}), r.Deal(testmarket.Deal{Slot: testmarket.Slot(i), Region: 1}))...)
	}
	if r.l.Forget(time.Time{}); len(r.l.slots) != 4 || r.l.slots[slot0] == nil || r.l.forgotten != testmarket.Slot(7) {
		t.Errorf("%d slots are held, and the last one forgotten is %s", len(r.l.slots), r.l.forgotten)
	}
}

func TestOutputsRefusedUnderAStaleFileAreReadAgain(t *testing.T) {
	r := newRig(t, testmarket.WithRecipients(3, 1, 1, 1), testmarket.TSO)
	changed := r.WithSupplier("S2", slot0)
	r.send(changed.Deal(testmarket.Deal{Slot: slot0})...)
	r.forgetAll()
	r.restart(r.checkpoint())
	position := r.checkpoint()[0]
	r.Market = changed
	r.restart([]Position{position.Reconsider()})
	r.settle()
	r.want(0, "A", "*", "3000/20 ok r0")
}

// The rig checks each revision as it is published.
func TestAnyScheduleOfCrashesAndForgettingEndsExact(t *testing.T) {
	const regions, slots, revisions = 2, 4, 2
	m := testmarket.WithRecipients(3, 1, regions, 1)
	var records []testmarket.Record
	for i := range regions * slots * revisions {
		deal := testmarket.Deal{Region: i % regions, Revision: i / regions % revisions, Slot: testmarket.Slot(i / regions / revisions)}
		records = append(records, m.Deal(deal)[:i%4]...) // an attempt that may be cut short
		deal.Attempt, deal.Live = 1, []int{1, 3}
		records = append(records, m.Deal(deal)...)
	}
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		r := newRig(t, m, testmarket.TSO)
		queue := slices.Concat(records, records[random.IntN(len(records)):])
		for i := range queue { // from nearly in order to any order
			j := min(i+random.IntN(int(seed)+2), len(queue)-1)
			queue[i], queue[j] = queue[j], queue[i]
		}
		saved := [][]Position{r.checkpoint()}
		for _, record := range queue {
			r.now = r.now.Add(time.Second)
			r.store(record)
			switch random.IntN(14) {
			case 0, 1, 2, 3:
				r.settle()
			case 4:
				r.l.GiveUp(r.now)
			case 5, 6, 7:
				r.flush()
				r.l.Forget(r.now.Add(-time.Duration(random.IntN(8)) * time.Second))
				saved = append(saved, r.checkpoint())
			case 8: // a transaction is lost, and the last commit of offsets was torn
				r.l.Flush(r.now)
				r.restart([]Position{saved[len(saved)-1][0], saved[random.IntN(len(saved))][1]})
			case 9:
				r.restart(saved[len(saved)-1])
			}
		}
		r.settle()
		for slot := range slots {
			if a := r.row(slot, "*", "*"); a.Import.Wh != 1000*regions*revisions || a.Regions != regions {
				t.Fatalf("seed %d, slot %d: %+v", seed, slot, a)
			}
		}
		for _, rows := range r.rows {
			most := map[string]int64{}
			for _, a := range rows {
				name := fmt.Sprint(a.Slot, a.Region, a.Supplier)
				if a.Import.Wh < most[name] {
					t.Fatalf("seed %d: %s fell to %d", seed, name, a.Import.Wh)
				}
				most[name] = a.Import.Wh
			}
		}
	}
}

// Each partition loses any number of its rows. The rig checks what news publishes.
func TestDeletedRowsAreNotPublishedAgainButNewsIs(t *testing.T) {
	second := func(supplier, _ int) market.Figure { return map[int]market.Figure{2: {Wh: 5, Meters: 5}}[supplier] }
	for _, m := range []*testmarket.Market{testmarket.WithRecipients(3, 1, 2, 2), underTwo(t, 3, 2, 2).Market} {
		past := [][]testmarket.Record{
			m.Deal(testmarket.Deal{Slot: slot0}), m.Deal(testmarket.Deal{Slot: slot0, Region: 1}), m.Deal(testmarket.Deal{Slot: slot0, Revision: 1, Figure: second}),
		}
		news := m.Deal(testmarket.Deal{Slot: slot0, Revision: 2})
		for deleted := range 11 * 4 {
			r := newRig(t, m, testmarket.TSO)
			for _, records := range past {
				r.send(records...)
			}
			r.deleted = []int{deleted / 4, deleted % 4}
			var positions []Position
			if r.deleted[0] == len(r.rows[0]) || r.deleted[1] == len(r.rows[1]) || deleted%3 == 0 {
				positions = r.checkpoint() // which an emptied partition needs
			}
			if r.restart(positions); r.settle() != 0 || len(r.l.Troubles()) > 0 {
				t.Fatalf("with %v rows deleted, the rows are %v and the troubles %v", r.deleted, r.rows, r.l.Troubles())
			}
			r.forgetAll()
			r.restart(r.checkpoint())
			r.now = r.now.Add(time.Hour)
			r.store(slices.Concat(past[0], news)...)
			r.now = r.now.Add(-time.Hour) // for the head
			if n := r.settle(); n != 6 || r.row(0, "*", "*").Import.Wh != 9005 {
				t.Fatalf("with %v rows deleted, news published %d rows: %+v", r.deleted, n, r.latest)
			}
		}
	}
}

func TestABacklogIsPublishedThoughEarlierRowsAreDeleted(t *testing.T) {
	for _, checkpointed := range []bool{false, true} {
		r := newRig(t, testmarket.WithRecipients(3, 1, 1, 1), testmarket.TSO)
		r.send(r.Deal(testmarket.Deal{Slot: slot0})...)
		r.send(r.Deal(testmarket.Deal{Slot: testmarket.Slot(1)})...)
		var positions []Position
		if r.store(r.Deal(testmarket.Deal{Slot: testmarket.Slot(2)})...); checkpointed {
			positions, r.deleted[0] = r.checkpoint(), 4
		}
		r.deleted[0] += 4
		if r.restart(positions); r.settle() != 4 {
			t.Errorf("published %v", r.rows)
		}
		r.want(2, "*", "*", "1000/10 ok r0")
	}
}

func TestAFinalSlotIsNotHeldForASecondLateLimit(t *testing.T) {
	m := underTwo(t, 3, 1, 1).Market
	m.LateLimit = deployment.Duration(48 * time.Hour)
	r := newRig(t, m, testmarket.TSO)
	r.send(r.Deal(testmarket.Deal{Slot: slot0, Release: last})...)
	r.send(r.Deal(testmarket.Deal{Slot: testmarket.Slot(1)})...)
	if r.l.Forget(r.now.Add(-49 * time.Hour)); len(r.l.slots) != 2 {
		t.Fatal("a slot is freed before its remainder can come")
	}
	if r.l.Forget(r.now.Add(-47 * time.Hour)); len(r.l.slots) != 1 || r.l.slots[slot0] != nil {
		t.Errorf("%d slots are held", len(r.l.slots))
	}
}

func TestACheckpointInARereadBringsNoDeletedRowBack(t *testing.T) {
	r := underTwo(t, 3, 1, 1)
	r.send(r.Deal(testmarket.Deal{Slot: slot0})...)
	r.age([]int{0}, []int{len(r.rows[0])})
	r.store(r.madeUp(slot0, 0, 1)...)
	r.l.BeginReread()
	for _, record := range r.outputs[0] {
		r.l.Reread(record)
	}
	r.checkpoint()
	if n := r.settle(); n != 0 {
		t.Errorf("%d rows are published again", n)
	}
}

func TestAMadeUpOutputCostsNoWaitingTotalInARestart(t *testing.T) {
	r := underTwo(t, 3, 2, 1)
	for region := range 2 {
		r.send(r.Deal(testmarket.Deal{Slot: testmarket.Slot(1), Region: region})...)
	}
	r.deleted[0] = len(r.rows[0])
	r.send(slices.Concat(r.Deal(testmarket.Deal{Slot: slot0, Region: 1}), r.madeUp(slot0, 1, 1))...)
	r.restart(r.checkpoint())
	r.settle()
	r.l.GiveUp(r.now)
	r.settle()
	if a := r.row(0, "*", "*"); a.Import.Wh != 1000 {
		t.Errorf("got %+v", a)
	}
}
