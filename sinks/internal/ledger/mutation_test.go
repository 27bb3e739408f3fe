package ledger

import (
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/internal/testkit/testmarket"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

// mutate puts one field of a struct at an edge.
func mutate(random *rand.Rand, v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		mutate(random, v.Elem())
	case reflect.Struct:
		mutate(random, v.Field(random.IntN(v.NumField())))
	case reflect.Array:
		mutate(random, v.Index(0))
	case reflect.Bool:
		v.SetBool(!v.Bool())
	case reflect.Int, reflect.Int64:
		v.SetInt(pick(random, 0, 1, -1, v.Int()+1, v.Int()+900, int64(market.MaxSlot), math.MaxInt32, math.MaxInt64, math.MinInt64))
	case reflect.Uint8, reflect.Uint16:
		v.SetUint(pick[uint64](random, 0, 1, 4, 6, 7, 31, math.MaxUint16))
	case reflect.String:
		v.SetString(pick(random, "", "*", "0", "1", "03", "99", "B", "S1", "tso", "output", "final", "remainder", "timeout", "ruling", "relay", "audited", "withheld"))
	case reflect.Slice:
		b, ok := v.Interface().([]byte)
		if !ok {
			v.Set(reflect.ValueOf([]int{16}))
			return
		}
		v.SetBytes(pick(random, nil, b[:len(b)/2], slices.Concat(b, []byte{1}), slices.Concat(b, b), slices.Repeat([]byte{1}, len(b)), slices.Repeat([]byte{255}, len(b))))
	}
}

// mutant returns what a sender can make of a record: it changes the body or the
// envelope, and the latter before or after it seals.
func (r *rig) mutant(random *rand.Rand, sender market.Party, record testmarket.Record) testmarket.Record {
	h := testkit.Must(schemas.DecodeAs[*schemas.Sealed](record.Value))
	body := testkit.Must(schemas.Decode(testkit.Must(r.l.ring.Open(h))))
	where := random.IntN(5)
	for range random.IntN(3) {
		mutate(random, reflect.ValueOf(body))
	}
	if where == 0 {
		mutate(random, reflect.ValueOf(h))
	}
	if h.Receiver = r.party; h.Slot < 0 {
		h.Slot = 0
	}
	record = r.Seal(sender, *h, schemas.Encode(body))
	if h, err := schemas.DecodeAs[*schemas.Sealed](record.Value); err == nil && where == 1 {
		mutate(random, reflect.ValueOf(h))
		record.Value = schemas.Encode(h)
	}
	record.Region = min(max(record.Region, 0), len(r.Regions)-1)
	return record
}

func TestWhateverOneOfFourServersWritesTheFiguresComeRight(t *testing.T) {
	m := underTwo(t, 4, 2, 2).Market
	var honest, models []testmarket.Record
	for region := range 2 {
		for _, d := range []testmarket.Deal{{}, {Revision: 1}, {Remainder: true}} {
			d.Slot, d.Region = slot0, region
			outputs := m.Deal(d)
			honest, models = append(honest, outputs[:3]...), append(models, outputs[3])
		}
		honest = append(honest, m.Final(1, testmarket.TSO, region, slot0, 2), m.Final(2, testmarket.TSO, region, slot0, 2))
		models = append(models, m.Final(4, testmarket.TSO, region, slot0, 1))
	}
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 0))
		r := newRig(t, m, testmarket.TSO)
		for _, record := range honest {
			r.store(r.mutant(random, terms.Server(4), pick(random, models...)), record)
			switch random.IntN(12) {
			case 0, 1, 2:
				r.settle()
				r.l.Troubles()
			case 3:
				r.flush()
				r.forgetAll()
				r.restart(r.checkpoint())
			}
		}
		r.settle()
		r.timeOut()
		if a := r.row(0, "*", "*"); a.Import != (market.Figure{Wh: 12000, Meters: 80, Status: market.OK}) || !a.Final || !a.Verified {
			t.Fatalf("seed %d: %+v, troubles %v", seed, a, r.l.Troubles())
		}
		for _, a := range slices.Concat(r.rows...) {
			if a.Slot != slot0 || a.MetersCounted != 100*int64(a.Regions) || a.Held || schemas.ServersOf(a.FaultyServers...)&^schemas.ServersOf(4) != 0 ||
				!a.IsTotal() && (!a.Verified || a.Import.Wh%1000 != 0 || a.Final && a.Import.Meters != 20) {
				t.Fatalf("seed %d: published %+v", seed, a)
			}
		}
		for _, x := range r.remainders {
			if !x.Verified || x.Import.Wh%1000 != 0 || len(r.remainders) != 4 {
				t.Fatalf("seed %d: published %+v", seed, r.remainders)
			}
		}
	}
}

func TestWhateverTheTSORelaysStaysWithinTheMarketsLimits(t *testing.T) {
	tso := underTwo(t, 3, 2, 2, testmarket.S1)
	for _, d := range []testmarket.Deal{{}, {Region: 1}, {Remainder: true}} {
		d.Slot = slot0
		tso.send(tso.Deal(d)...)
	}
	var models []testmarket.Record
	for _, x := range tso.l.ToRelay()[testmarket.S1] {
		models = append(models, testmarket.Record{Value: testkit.Must(tso.l.SealRelay(testmarket.S1, x))})
	}
	for seed := range uint64(400) {
		random := rand.New(rand.NewPCG(seed, 0))
		r := &rig{T: t, Market: tso.Market, party: testmarket.S1, l: New(tso.Ring(testmarket.S1))}
		record := r.mutant(random, testmarket.TSO, pick(random, models...))
		r.l.Apply(Record{Partition: record.Region, Value: record.Value})
		for _, a := range r.l.Flush(tso.now) {
			if max(a.Import.Wh, a.Export.Wh) >= 1<<62 || max(a.Import.Meters, a.Export.Meters, a.MetersCounted, a.MetersExpected) > 1<<30 ||
				max(a.Regions, a.RegionsExpected) > market.MaxRegions || slices.Contains(a.FaultyServers, 16) {
				t.Fatalf("seed %d: published %+v", seed, a)
			}
		}
		for _, x := range r.l.FlushRemainders() {
			if x.Start != slot0 || x.End != testmarket.Slot(96) || max(x.Import.Wh, x.Export.Wh) > 1<<60 || min(x.Import.Wh, x.Export.Wh) < -1<<60 {
				t.Fatalf("seed %d: published %+v", seed, x)
			}
		}
		r.l.Troubles()
		r.l.Checkpoint([]int64{1, 1})
	}
}
