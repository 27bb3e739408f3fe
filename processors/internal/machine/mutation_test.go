package machine_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/processors/internal/machine"
	"github.com/gridveil/gridveil/schemas"
)

var mutations = flag.Int("mutations", defaultMutations, "how many histories get mutated records")

// A mutator writes, beside the records of a history, others with fields at their
// edges. It has the keys of one server, of the producer and of the meters.
type mutator struct {
	scene
	cheat   int
	ring    *keys.Ring
	slots   []market.Slot
	rate    float64
	purpose keys.Purpose
	note    []byte // the last that a server wrote
}

var anyBody = []schemas.Record{
	&schemas.Holding{}, &schemas.Inventory{}, &schemas.Detail{}, &schemas.Overlap{}, &schemas.Roster{}, &schemas.Ready{},
	&schemas.Attempt{}, &schemas.Verdict{}, &schemas.Result{}, &schemas.Failure{}, &schemas.Done{}, &schemas.Expiry{},
	&schemas.Sweep{}, &schemas.Checkpoint{}, &schemas.Enrolment{}, &schemas.Voucher{}, &schemas.Release{}, &schemas.Parts{},
}

func words(size int, values ...uint64) (b []byte) {
	for _, v := range values {
		b = append(b, binary.LittleEndian.AppendUint64(nil, v)[:size]...)
	}
	return b
}

// column returns a value that is well formed for a field, so that it gets past the decoders.
func (u *mutator) column(field string) []byte {
	block, slot := pick[uint64](u.random, 0, 0, 1, 4095, 4096), uint64(pick(u.random, u.slots...))
	switch field {
	case "Blocks":
		return slices.Concat(words(2, block), bytes.Repeat([]byte{pick[byte](u.random, 1, 0xff)}, 128+pick(u.random, 16, 32)))
	case "Spans", "Expired":
		return words(8, pick(u.random, 0, 1, slot), pick(u.random, slot+7, slot+60, math.MaxInt64))
	case "Versions":
		return slices.Concat(words(4, pick[uint64](u.random, 0, 2, market.MaxMeters-1)), words(8, pick[uint64](u.random, 0, 1, math.MaxInt64)))
	case "Incarnations":
		return slices.Concat(make([]byte, 16*u.Servers), words(1, pick[uint64](u.random, 0, 1, 10, 255)), make([]byte, 8))[:16*u.Servers+pick(u.random, 0, 9)]
	case "Meters":
		return words(4, pick[uint64](u.random, 0, market.MaxMeters, math.MaxUint32))
	}
	return pick(u.random, words(2, block, 1024), words(2, block, 1, 2), words(2, block, 1023, 0)) // packed sets
}

func (u *mutator) edgeOf(field string, b []byte) []byte {
	b = slices.Clone(b)
	switch way := u.random.IntN(8); {
	case way < 2 || len(b) == 0:
		return u.column(field)
	case way == 2:
		return b[:pick(u.random, 0, 1, len(b)/2, len(b)-1, max(0, len(b)-8))]
	case way == 3:
		return append(b, pick(u.random, b, make([]byte, 1), make([]byte, 8), u.column(field))...)
	case way == 4:
		return bytes.Repeat([]byte{pick[byte](u.random, 0, 0xff)}, len(b))
	case way == 5:
		copy(b[u.random.IntN(len(b))&^7:], words(8, pick(u.random, 0, 1, uint64(mpc.P-1), uint64(mpc.P), math.MaxUint64)))
	default:
		b[u.random.IntN(pick(u.random, len(b), min(len(b), 4)))] ^= 1 << u.random.IntN(8)
	}
	return b
}

// mutated returns a copy of a record with so many fields at an edge.
func (u *mutator) mutated(record schemas.Record, fields int) schemas.Record {
	v := reflect.New(reflect.TypeOf(record).Elem())
	v.Elem().Set(reflect.ValueOf(record).Elem())
	for range fields {
		at := u.random.IntN(v.Elem().NumField())
		switch f := v.Elem().Field(at); p := f.Addr().Interface().(type) {
		case *bool:
			*p = !*p
		case *int:
			*p = pick(u.random, 0, 1, 2, *p-1, *p%math.MaxInt32+1, u.Servers+1, mpc.MaxServers+1, 17, math.MaxInt32)
		case *int64:
			*p = pick(u.random, 0, -1, *p-1, *p+1, math.MinInt64, math.MaxInt64)
		case *market.Slot:
			*p = pick(u.random, 0, *p+1, p.Add(-u.Length), p.Add(u.Length), pick(u.random, u.slots...), market.MaxSlot.Add(-u.Length), market.MaxSlot, market.Slot(0).Add(-u.Length), math.MinInt64, math.MaxInt64)
		case *schemas.Servers:
			*p = pick(u.random, 0, u.everyServer(), *p^1<<u.random.IntN(u.Servers+1), *p|1<<15, math.MaxUint16)
		case *schemas.Kind:
			*p = pick(u.random, "", schemas.KindDone, schemas.KindRound, schemas.KindAsk, schemas.KindEnded, schemas.KindAccounts)
		case *market.Party:
			*p = pick(u.random, tso, registrar, gateway, terms.Server(pick(u.random, 0, 1, 2, u.Servers+1, mpc.MaxServers+1, 99)))
		case *[]byte:
			*p = u.edgeOf(v.Elem().Type().Field(at).Name, *p)
		default: // an array of bytes
			f.SetZero()
		}
	}
	return v.Interface().(schemas.Record)
}

// sign signs whatever the envelope says, with the cheat's key of that id if it has one.
func (u *mutator) sign(purpose keys.Purpose, s *schemas.Signed) []byte {
	party := terms.Server(u.cheat)
	seed := seedOf(party)
	if later := seedOf(party, 2); u.ring.Holds(s.KeyID) && s.KeyID == terms.KeyID(later.Member(party)) {
		seed = later
	}
	text, body := *s, sha256.Sum256(s.Body)
	text.Body, text.Signature = body[:], nil
	s.Signature = ed25519.Sign(keys.SignKey(seed), slices.Concat([]byte("gridveil v1 "+purpose+"\x00"), u.ID[:], schemas.Encode(&text)))
	return schemas.Encode(s)
}

// statement returns the cheat's own version of a statement.
func (u *mutator) statement(purpose keys.Purpose, slot market.Slot, body schemas.Record) []byte {
	s := &schemas.Signed{Signer: terms.Server(u.cheat), Slot: slot, Body: schemas.Encode(body)}
	if u.chance(0.1) {
		s.Slot = u.mutated(&schemas.Enrolment{From: slot}, 6).(*schemas.Enrolment).From
	}
	s.KeyID, s.Terms = u.At(pick(u.random, s.Slot, s.Slot, s.Slot, s.Slot, 0, market.MaxSlot)).Members[s.Signer].KeyID, u.At(s.Slot).Digest
	return u.sign(purpose, u.mutated(s, pick(u.random, 0, 0, 0, 0, 1, 2)).(*schemas.Signed))
}

func (u *mutator) besideStatement(s *schemas.Signed, body schemas.Record) machine.Record {
	if u.chance(0.3) { // another type, about the same round
		other := u.mutated(pick(u.random, anyBody...), 0)
		for _, name := range []string{"Round", "Attempt"} {
			if from, to := reflect.ValueOf(body).Elem().FieldByName(name), reflect.ValueOf(other).Elem().FieldByName(name); from.IsValid() && to.IsValid() {
				to.Set(from)
			}
		}
		body = other
	}
	r := machine.Record{Value: u.statement(u.purpose, s.Slot, u.mutated(body, u.random.IntN(3))), Note: u.note}
	if u.chance(0.5) {
		anchor := &schemas.Anchor{Checkpoint: sha256.Sum256(r.Value), Read: u.control().end(), Stored: u.now.UnixMilli()}
		note := pick[schemas.Record](u.random, anchor, anchor, &schemas.Voucher{From: u.control().end(), Checked: []byte{0xff}})
		r.Note = u.statement("notes", market.SlotAt(u.now, u.Length), u.mutated(note, u.random.IntN(3)))
	}
	return r
}

// besideMessage seals another version of a message, if its sender's key is at hand.
func (u *mutator) besideMessage(h *schemas.Sealed) []byte {
	ring, plain := u.rings[gateway], []byte(nil)
	if h.Sender.Role == market.Server {
		ring = u.ring
		plain, _ = u.rings[h.Receiver].Open(h)
	}
	value, _ := ring.Seal(*u.mutated(h, pick(u.random, 0, 0, 1, 2)).(*schemas.Sealed), u.edgeOf("", plain))
	return value
}

// meddle is the world's tamper. What it writes comes before the true record, and so may take its place.
func (u *mutator) meddle(name string, value []byte) []byte {
	if strings.Contains(name, "outputs") || name == u.Topics.Notices() {
		return value
	}
	for _, r := range u.control().records[max(0, u.control().end()-1):] {
		if r.Note != nil {
			u.note = r.Note
		}
	}
	rate, record := u.rate, testkit.Must(schemas.Decode(value))
	if h, ok := record.(*schemas.Sealed); ok && h.Kind == schemas.KindRound {
		rate /= 40 // an attempt has many, and must sometimes get through
	} else if name == u.Topics.Enrolments() {
		rate = 0.8
	}
	for u.chance(rate) {
		r := machine.Record{Value: schemas.Encode(u.mutated(record, 1+u.random.IntN(2)))}
		if signed, ok := record.(*schemas.Signed); ok && u.chance(0.8) {
			r = u.besideStatement(signed, testkit.Must(schemas.Decode(signed.Body)))
		} else if sealed, ok := record.(*schemas.Sealed); ok && u.chance(0.8) {
			r.Value = u.besideMessage(sealed)
		}
		t := u.topic(name)
		r.Topic, r.Offset, r.Time = name, t.end(), u.now
		t.records = append(t.records, r)
	}
	return value
}

// deal has each of some meters send a reading, in any version and to any servers.
func (u *mutator) deal(slot market.Slot, from, to int) {
	for meter := from; meter < to; meter++ {
		version := pick[int64](u.random, 0, 0, 0, 0, 1, 2, sharing.Legacy, math.MaxInt64)
		readings := of(pick[uint8](u.random, 1, 1, 2), corrected(version, pick[int64](u.random, 0, 5), meters(meter, meter+1)))
		readings[0].lies = u.chance(0.1)
		for j, record := range u.records(0, slot, readings...) {
			if u.chance(0.85) {
				u.store(u.Topics.Shares(j+1), schemas.Encode(record))
			}
		}
	}
}

// pass lets time pass, and asks what the shell asks. The honest servers must read the log alike.
func (u *mutator) pass(d time.Duration) {
	u.Helper()
	u.run(d)
	seen := map[string]machine.Status{}
	for _, in := range u.instances {
		in.Cheats()
		status := in.Status()
		if closed, awaited := in.Load(); closed+awaited > 0 && !slices.ContainsFunc(status, func(s machine.Status) bool { return s.State != machine.Done }) {
			u.Fatalf("server %d is busy with windows that are done: %+v", in.id, status)
		}
		for _, s := range status {
			if in.id == u.cheat {
				continue
			}
			at := fmt.Sprint(s.Slot, in.control.next)
			if other, ok := seen[at]; ok && (other.Meters != s.Meters || other.Revisions != s.Revisions) {
				u.Fatalf("one server has %+v, and server %d has %+v", other, in.id, s)
			}
			seen[at] = s
		}
	}
}

// relaunch replaces an instance. Only the cheat's own word can keep its machine from starting.
func (u *mutator) relaunch(in *instance, l launch) {
	u.Helper()
	u.kill(in)
	l.ring, l.standIn = in.Ring, in.StandIn
	if _, err := u.launch(in.id, l); err != nil && in.id != u.cheat && (l.audit == nil || u.control().start == 0) {
		u.Fatalf("server %d cannot start: %v", in.id, err)
	}
}

func playMutated(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 1))
	c := setting{
		algorithm: pick(random, "niaa", "niaa", "naa", "ncaa"), servers: pick(random, 3, 3, 4), minGroup: pick(random, 1, 2, 3), lateLimit: time.Minute,
		v2: seed%4 > 0, remainder: seed%4 > 1, newKey: seed%8 > 3, newSupplier: random.IntN(2) == 0,
	}
	switch random.IntN(8) {
	case 0:
		c.maxWh = int64(btoi(c.v2)) << 11
	case 1:
		c.start, c.strict, c.remainder = slot0, true, false
	case 2:
		c.servers, c.threshold = 5, 2
	case 3:
		c.algorithm, c.servers = "niaa", 2
	}
	u := &mutator{scene: scene{newWorld(c, seed), t}, slots: []market.Slot{c.slot(0), c.slot(1)}, rate: pick(random, 0.1, 0.3, 0.6), purpose: keys.ForControl}
	defer u.killAll()
	u.cheat, u.vouchOften, u.tamper = pick(random, 1, c.servers), true, u.meddle
	u.ring, u.memory = u.server(u.cheat), pick(random, 1, u.memory)
	u.enrol(0, 0, 6, 1, holderKey[:])
	takeover := c.newKey && u.chance(0.7)
	for _, id := range u.everyServer().IDs() {
		l := launch{}
		if id == 1 && takeover {
			if l.ring = u.oldHolder(); u.cheat == 1 {
				u.ring = l.ring
			}
		}
		testkit.Must(u.launch(id, l))
	}
	for round := range 3 {
		for _, slot := range u.slots[:1+round%2] {
			u.deal(slot, 0, 4+round)
			u.mark(slot)
		}
		u.pass(pick(random, 3*hop, 12*hop, 2*grace))
		if in := pick(random, u.instances...); round == 0 && takeover {
			u.kill(u.instance(1))
			u.standIn()
		} else {
			u.relaunch(in, launch{from: in.Offsets()})
		}
		u.pass(grace)
	}
	u.pass(4 * time.Minute)
	if u.chance(0.5) {
		u.trim()
	}
	for _, in := range slices.Clone(u.instances) {
		u.relaunch(in, launch{})
	}
	u.pass(grace)
	u.purpose = keys.Purpose(fmt.Sprintf("%s %x", keys.ForAudit, scope.ID()))
	for _, in := range slices.Clone(u.instances) {
		u.relaunch(in, launch{audit: &scope})
	}
	u.pass(grace)
}

// Any error from a machine is a panic in this harness.
func TestNoRecordAtAnEdgeStopsAServer(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+uint64(*mutations); seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { playMutated(t, seed) })
	}
}

func TestACheckpointThatListsAllTimeOpensNoWindowBeyondIt(t *testing.T) { playMutated(t, 237) }
