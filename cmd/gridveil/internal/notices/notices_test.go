package notices_test

import (
	"encoding/binary"
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/cmd/gridveil/internal/notices"
	"github.com/gridveil/gridveil/deployment"
	"github.com/gridveil/gridveil/internal/protocol/enrolment"
	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/internal/testkit/testcluster"
	. "github.com/gridveil/gridveil/internal/testkit/testmarket"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// A stage is a cluster on which the test speaks for the servers.
type stage struct {
	*testcluster.Cluster
	asks [10][]*schemas.Sealed // by server, stored from askOffset on
}

// The producer's one record lies at sharesOffset, and has the meters 0 to 9.
const sharesOffset, askOffset = 5, 8

func newStage(t *testing.T, servers int) *stage {
	s := &stage{Cluster: testcluster.Launch(New("niaa", servers, 1).Under(deployment.Protocol{}))}
	t.Cleanup(s.Close)
	return s
}

func column(meters ...int) (b []byte) {
	for _, meter := range meters {
		b = binary.LittleEndian.AppendUint32(b, uint32(meter))
	}
	return b
}

func (s *stage) sign(server int, slot market.Slot, n schemas.Notice) *schemas.Signed {
	return testkit.Must(s.Ring(terms.Server(server)).Sign(keys.ForNotices, 0, slot, &n))
}

func (s *stage) write(signed *schemas.Signed) {
	testkit.Check(s.Client.ProduceSync(s.Context, &kgo.Record{Topic: "gridveil.notices", Value: schemas.Encode(signed)}).FirstErr())
}

func (s *stage) refuse(reason string, meters []int, servers ...int) {
	for _, server := range servers {
		s.write(s.sign(server, Noon, schemas.Notice{Offset: sharesOffset, Reason: reason, Count: len(meters), Meters: column(meters...)}))
	}
}

// answer has servers answer the asks that they can open.
func (s *stage) answer(servers ...int) {
	for _, server := range servers {
		for i, ask := range s.asks[server] {
			if _, err := s.Ring(terms.Server(server)).Open(ask); err == nil {
				s.write(s.sign(server, ask.Slot, schemas.Notice{Offset: int64(askOffset + i)}))
			}
		}
	}
}

func (s *stage) inquire(t *testing.T) *notices.Inquiry {
	ring := s.Ring(Producer)
	q := testkit.Must(notices.Begin(s.Context, s.Kafka, ring))
	t.Cleanup(q.Close)
	for server := 1; server <= s.Servers; server++ {
		q.Stored(&kgo.Record{Topic: ring.Topics.Shares(server), Offset: sharesOffset, Value: schemas.Encode(&schemas.Parts{Slot: Noon, Meters: make([]byte, 40)})})
	}
	for _, r := range testkit.Must(q.Asks()) {
		ask := testkit.Must(schemas.DecodeAs[*schemas.Sealed](r.Value))
		server := terms.ServerID(ask.Receiver)
		r.Offset, s.asks[server] = int64(askOffset+len(s.asks[server])), append(s.asks[server], ask)
		q.Stored(r)
	}
	return q
}

func TestAnInquiryBelievesMoreServersThanTheThreshold(t *testing.T) {
	window, all := notices.Window{Slot: Noon}, []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9}
	refused := func(reason string, count, meter int) []notices.Refusal {
		return []notices.Refusal{{Window: window, Reason: reason, Count: count, Meter: meter}}
	}
	for name, c := range map[string]struct {
		servers int
		play    func(*stage)
		want    notices.Outcome
	}{
		"two servers take all": {3, func(s *stage) { s.answer(1, 3) }, notices.Outcome{Silent: []int{2}}},
		"one answer":           {3, func(s *stage) { s.answer(2) }, notices.Outcome{Unconfirmed: 10, Silent: []int{1, 3}}},
		"a liar refuses all": {3, func(s *stage) {
			s.refuse(refusals.TooLate, all, 2)
			s.answer(1, 2, 3)
		}, notices.Outcome{}},
		"a liar takes all": {3, func(s *stage) {
			s.refuse(refusals.Conflicting, []int{7, 4}, 1, 3)
			s.answer(1, 2, 3)
		}, notices.Outcome{Refused: refused(refusals.Conflicting, 2, 4)}},
		"a liar overstates, and repeats the others": {3, func(s *stage) {
			s.refuse(refusals.Conflicting, all, 2)
			s.refuse(refusals.Conflicting, []int{7}, 1, 3, 1, 3)
			s.answer(1, 2, 3)
		}, notices.Outcome{Refused: refused(refusals.Conflicting, 1, 7)}},
		"a liar speaks for the others": {3, func(s *stage) {
			for _, server := range []int{1, 3} {
				for _, n := range []schemas.Notice{{Offset: askOffset + 1}, {Offset: sharesOffset, Reason: refusals.Mismatch, Count: 10}} {
					forged := s.sign(2, Noon, n)
					forged.Signer = terms.Server(server)
					s.write(forged) // as if under a key that we lack
					forged.KeyID = s.sign(server, Noon, n).KeyID
					s.write(forged)
				}
			}
			s.answer(1, 2, 3)
		}, notices.Outcome{}},
		"one against one": {3, func(s *stage) {
			s.refuse(refusals.Forged, []int{3}, 1)
			s.answer(1, 2)
		}, notices.Outcome{Unconfirmed: 1, Doubted: []notices.Window{window}, Silent: []int{3}}},
		"two reasons": {3, func(s *stage) {
			s.refuse(refusals.Forged, all, 1)
			s.refuse(refusals.TooLate, all, 2)
			s.answer(1, 2, 3)
		}, notices.Outcome{Refused: refused("", 10, -1)}},
		"two notices of one record and reason": {3, func(s *stage) {
			for range 2 {
				s.refuse(refusals.Conflicting, []int{7, 4}, 1, 2)
				s.refuse(refusals.Conflicting, []int{2}, 1, 2)
			}
			s.answer(1, 2, 3)
		}, notices.Outcome{Refused: refused(refusals.Conflicting, 3, 2)}},
		"another producer's records": {3, func(s *stage) {
			for server := 1; server <= 3; server++ {
				for _, offset := range []int64{-1, sharesOffset - 1, sharesOffset + 1} {
					s.write(s.sign(server, Noon, schemas.Notice{Offset: offset, Reason: refusals.TooLate, Count: 10}))
				}
			}
			s.answer(1, 2, 3)
		}, notices.Outcome{}},
		"two of four are enough to count": {4, func(s *stage) {
			s.refuse(refusals.Mismatch, all, 1, 2)
			s.answer(1, 2, 3, 4)
		}, notices.Outcome{}},
		"all servers have new keys": {3, func(s *stage) {
			for server := 1; server <= 3; server++ {
				s.AddKey(terms.Server(server), Noon)
			}
			s.refuse(refusals.Mismatch, all, 1, 2, 3)
			s.answer(1, 2, 3)
		}, notices.Outcome{Refused: refused(refusals.Mismatch, 10, 0), Outdated: true}},
		"a liar takes back what we cannot verify": {3, func(s *stage) {
			for server := 1; server <= 2; server++ {
				s.AddKey(terms.Server(server), Noon)
				s.refuse(refusals.Mismatch, all, server)
				forged := s.sign(3, Noon, schemas.Notice{Offset: sharesOffset, Reason: refusals.Mismatch})
				forged.Signer = terms.Server(server)
				s.write(forged)
			}
			s.answer(1, 2, 3)
		}, notices.Outcome{Refused: refused(refusals.Mismatch, 10, 0), Outdated: true}},
		"a new supplier": {3, func(s *stage) {
			s.Market = s.WithSupplier("S3", Noon)
			s.answer(1, 2, 3)
		}, notices.Outcome{Outdated: true}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStage(t, c.servers)
			q := s.inquire(t)
			c.play(s)
			if got := testkit.Must(q.Await(s.Context, 0)); !reflect.DeepEqual(got, c.want) {
				t.Errorf("got %+v, want %+v", got, c.want)
			}
		})
	}
}

func TestAnInquiryWaitsForAnswersButNotForASpareServer(t *testing.T) {
	s := newStage(t, 3)
	q, answered := s.inquire(t), make(chan struct{})
	go func() {
		defer close(answered)
		s.answer(1, 2)
	}()
	if got := testkit.Must(q.Await(s.Context, time.Hour)); got.Unconfirmed != 0 {
		t.Errorf("got %+v", got)
	}
	<-answered
}

func TestTheTopicIsFoundWhateverTheFileSays(t *testing.T) {
	old, s := New("niaa", 3, 1), newStage(t, 3)
	testkit.Must(notices.Begin(s.Context, s.Kafka, old.Ring(Producer))).Close()

	c := testcluster.Launch(old)
	defer c.Close()
	if _, err := notices.Begin(c.Context, c.Kafka, old.Ring(Producer)); !errors.Is(err, notices.ErrNoTopic) {
		t.Errorf("under protocol 1: %v", err)
	}
	if _, err := notices.Begin(c.Context, c.Kafka, s.Ring(Producer)); !errors.Is(err, kerr.UnknownTopicOrPartition) {
		t.Errorf("where the topic should be: %v", err)
	}
}

func TestAMeterIsNamedOnceWhenEnoughServersLeaveItOut(t *testing.T) {
	s := newStage(t, 3)
	ours, other := s.Secrets[Producer].Seeds[0].HolderKey(), Seed("other").HolderKey()
	s.Enrol(enrolment.Meter{Name: "a", Holder: other}, enrolment.Meter{Name: "b", Holder: ours}, enrolment.Meter{Name: "c", Holder: ours})
	schedule := s.Ring(Producer).Schedule
	leave := func(server, count int, meters ...int) {
		s.write(s.sign(server, Noon, schemas.Notice{Offset: -1, Reason: refusals.BadReading, Count: count, Meters: column(meters...)}))
	}
	leave(1, 1000, 0, 1, 2)
	leave(1, 1000, 0, 1, 2)
	forged := s.sign(1, Noon, schemas.Notice{Offset: -1, Reason: refusals.BadReading, Count: 1, Meters: column(2)})
	forged.Signer = terms.Server(2)
	s.write(forged)
	w := testkit.Must(notices.NewWatch(s.Context, s.Kafka, schedule, true))
	defer w.Close()
	expect := func(want notices.List) []notices.LeftOut {
		t.Helper()
		got := testkit.Must(w.Next(s.Context, schedule))
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
		return got.Meters
	}
	expect(notices.List{Unreadable: 1})

	leave(2, 7, 1, 0)
	leave(2, 7, 1, 0)
	window := notices.Window{Slot: Noon}
	named := expect(notices.List{Unlisted: 5, Meters: []notices.LeftOut{{Window: window, Name: "a", Holder: other}, {Window: window, Meter: 1, Name: "b", Holder: ours}}})
	if held := notices.HeldBy(s.Secrets[Producer]); held(named[0]) || !held(named[1]) {
		t.Error("the producer is taken to hold the wrong meters")
	}
	leave(3, 7, 0, 1)
	expect(notices.List{})
}
