package ledger

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/gridveil/gridveil/internal/testkit/testmarket"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// A rig is a ledger with its two topics in memory. It fails the test if a row's
// revision does not rise (by exactly one, unless rows are deleted), rises with nothing new, or after it was final.
type rig struct {
	*testing.T
	*testmarket.Market
	party   market.Party
	l       *Ledger
	now     time.Time
	outputs [][]Record
	expired []int // outputs before these offsets are gone
	deleted []int // and so are the rows before these
	rows    [][]market.Aggregate
	latest  map[string]market.Aggregate
	refused map[string]int

	remainders        []market.Remainder // of all partitions, at their index
	remaindersDeleted bool               // all before those
}

func newRig(t *testing.T, m *testmarket.Market, party market.Party) *rig {
	regions := len(m.Regions)
	return &rig{
		T: t, Market: m, party: party, l: New(m.Ring(party)), now: testmarket.Slot(1000).Time(),
		outputs: make([][]Record, regions), expired: make([]int, regions), deleted: make([]int, regions), rows: make([][]market.Aggregate, regions),
		latest: map[string]market.Aggregate{}, refused: map[string]int{},
	}
}

func (r *rig) store(records ...testmarket.Record) {
	for _, record := range records {
		next := Record{record.Region, int64(len(r.outputs[record.Region])), r.now, record.Value}
		r.outputs[record.Region] = append(r.outputs[record.Region], next)
		r.refused[r.l.Apply(next)]++
	}
}

// send delivers records, and returns how many rows that publishes.
func (r *rig) send(records ...testmarket.Record) int {
	r.Helper()
	r.store(records...)
	return r.settle()
}

func (r *rig) settle() (published int) {
	r.Helper()
	if len(r.l.BeginReread()) > 0 {
		published += r.flush() // publishing goes on during a reread
		for p, records := range r.outputs {
			for _, record := range records[r.expired[p]:] {
				r.refused[r.l.Reread(record)]++
			}
		}
		r.restore(make([]Position, len(r.rows)))
		r.l.EndReread()
	}
	return published + r.flush()
}

func (r *rig) flush() (published int) {
	r.Helper()
	for rows := r.l.Flush(r.now); len(rows) > 0; rows = r.l.Flush(r.now) {
		for _, a := range rows {
			name := fmt.Sprint(a.Slot, a.Region, a.Supplier)
			held, ok := r.latest[name]
			skips := a.Revision != held.Revision+1 && (a.Revision <= held.Revision || slices.Max(r.deleted) == 0)
			late := a.Region == market.All && slices.Max(r.deleted) > 0 // it may follow a deleted one
			if !ok && a.Revision != 0 && !late || ok && (skips || SameContent(a, held) || held.Final) {
				r.Fatalf("published %+v after %+v", a, held)
			}
			p := r.l.Partition(a.Region)
			r.l.Stored(a, int64(len(r.rows[p])))
			r.latest[name], r.rows[p] = a, append(r.rows[p], a)
		}
		published += len(rows)
	}
	for _, x := range r.l.FlushRemainders() {
		r.l.StoredRemainder(x, int64(len(r.remainders)))
		r.remainders = append(r.remainders, x)
	}
	return published
}

func (r *rig) restore(positions []Position) {
	for p, rows := range r.rows {
		if r.deleted[p] > 0 {
			var head Head
			if r.deleted[p] < len(rows) {
				head = Head{rows[r.deleted[p]].Slot, r.now}
			}
			r.l.Trimmed(TopicOf(rows[0]), p, head)
		}
		if r.remaindersDeleted {
			r.l.Trimmed(Remainders, p, Head{})
		}
		if r.expired[p] > 0 {
			var first time.Time
			if r.expired[p] < len(r.outputs[p]) {
				first = r.outputs[p][r.expired[p]].Time
			}
			r.l.OutputsTrimmed(p, first)
		}
		for offset, a := range rows {
			if int64(offset) >= positions[p].Published[TopicOf(a)] && offset >= r.deleted[p] {
				r.l.Restore(a, int64(offset))
			}
		}
	}
	for offset, x := range r.remainders {
		if int64(offset) >= positions[r.l.Partition(x.Region)].Published[Remainders] {
			r.l.RestoreRemainder(x, int64(offset))
		}
	}
}

func (r *rig) checkpoint() []Position {
	var outputs, rows []int64
	for p := range r.rows {
		outputs, rows = append(outputs, int64(len(r.outputs[p]))), append(rows, int64(len(r.rows[p])))
	}
	return r.l.Checkpoint(outputs, rows, rows, slices.Repeat([]int64{int64(len(r.remainders))}, len(rows)))
}

// restart replaces the ledger, and returns how many outputs it replayed.
func (r *rig) restart(positions []Position) (replayed int) {
	r.l = New(r.Ring(r.party))
	if r.l.Resume(positions); positions == nil {
		positions = make([]Position, len(r.rows))
	}
	for p, records := range r.outputs {
		for _, record := range records[max(r.expired[p], int(positions[p].From)):] {
			r.l.Apply(record)
			replayed++
		}
	}
	r.restore(positions)
	return replayed
}

func (r *rig) forgetAll() { r.l.Forget(r.now.Add(time.Second)) }

func (r *rig) row(slot int, region, supplier string) market.Aggregate {
	return r.latest[fmt.Sprint(testmarket.Slot(slot), region, supplier)]
}

// want checks a row's import and revision.
func (r *rig) want(slot int, region, supplier, text string) {
	r.Helper()
	a := r.row(slot, region, supplier)
	if got := fmt.Sprintf("%d/%d %s r%d", a.Import.Wh, a.Import.Meters, cmp.Or(a.Import.Status, "absent"), a.Revision); got != text {
		r.Errorf("slot %d, %s, %s: got %s, want %s", slot, region, supplier, got, text)
	}
}

const absent = "0/0 absent r0"

func (r *rig) ruling(slot, without int) testmarket.Record {
	h := schemas.Sealed{Kind: schemas.KindRuling, Receiver: r.party, Slot: testmarket.Slot(slot)}
	return r.Seal(r.party, h, schemas.Encode(&schemas.Ruling{Without: without}))
}

func every(f market.Figure) func(int, int) market.Figure {
	return func(int, int) market.Figure { return f }
}
