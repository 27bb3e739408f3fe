package notices

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// stragglers is how long the last servers may take once the others have settled
// that some readings are refused. They may still know better, or know why.
const stragglers = 2 * time.Second

// maxClaims is more than the reasons for which one record's readings can be refused.
const maxClaims = 16

// A Window is a region, by its number, and a slot.
type Window struct {
	Region int
	Slot   market.Slot
}

// An Inquiry finds out what became of the readings that a producer sends after
// it has begun. The producer tells it of each record that the brokers store, sends
// its Asks after the last reading, and calls Await.
type Inquiry struct {
	ring   *keys.Ring
	reader *reader

	mu      sync.Mutex
	regions map[int]*[mpc.MaxServers + 1]exchange // by server
	sent    map[Window]*[mpc.MaxServers + 1]int   // readings, by server
}

// An exchange is all between the producer and one server in one region.
type exchange struct {
	records [][2]int64 // runs of the offsets of our shares, ascending
	asks    []int64    // their offsets, in the order of Asks

	sent int // readings

	refusals map[refusal]claim
	proven   map[int64]int // how many of those each record has under a key that we know
	listed   map[bool]int  // the meters that they list, by whether they are proven
	sameKeys bool          // the first ask is answered
	answered bool          // the last one is, so all refusals are in
	differs  bool          // the server's terms are not ours
}

type refusal struct {
	offset int64
	slot   market.Slot
	reason string
	proven bool // by a key that we know
}

type claim struct {
	count  int
	meters []byte
}

// with joins two claims of one refusal. A server finds some conflicts of a record at
// once and the others later, and after a restart it may divide them otherwise.
func (c claim) with(other claim) claim {
	meters := slices.Concat(indexes(c.meters), indexes(other.meters))
	slices.Sort(meters)
	meters = slices.Compact(meters)
	joint := claim{count: max(c.count, other.count, len(meters))}
	for _, meter := range meters[:min(len(meters), sharing.MaxBatch)] {
		joint.meters = binary.LittleEndian.AppendUint32(joint.meters, meter)
	}
	return joint
}

// Begin starts an inquiry. Its error may be ErrNoTopic.
func Begin(ctx context.Context, kafka []kgo.Opt, ring *keys.Ring) (*Inquiry, error) {
	r, err := open(ctx, kafka, ring.Schedule)
	if err != nil {
		return nil, err
	}
	q := &Inquiry{ring: ring, reader: r}
	q.Reset()
	return q, nil
}

// Reset forgets what was sent so far.
func (q *Inquiry) Reset() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.regions, q.sent = map[int]*[mpc.MaxServers + 1]exchange{}, map[Window]*[mpc.MaxServers + 1]int{}
}

// Close disconnects.
func (q *Inquiry) Close() { q.reader.client.Close() }

// Stored takes a record that the brokers have stored, with its offset. Any
// goroutine may call it, with each partition's records in their order.
func (q *Inquiry) Stored(r *kgo.Record) {
	server := 1
	for server <= q.ring.Servers && r.Topic != q.ring.Topics.Shares(server) {
		server++
	}
	record, err := schemas.Decode(r.Value)
	if err != nil || server > q.ring.Servers {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if region, slot, meters, ok := sharing.Window(record); ok {
		entry(q.sent, Window{region, slot})[server] += meters
		x := &entry(q.regions, region)[server]
		x.sent += meters
		if last := len(x.records) - 1; last >= 0 && x.records[last][1] == r.Offset {
			x.records[last][1]++
		} else {
			x.records = append(x.records, [2]int64{r.Offset, r.Offset + 1})
		}
	} else if sealed, ok := record.(*schemas.Sealed); ok && sealed.Kind == schemas.KindAsk {
		x := &entry(q.regions, sealed.Region)[server]
		x.asks = append(x.asks, r.Offset)
	}
}

func entry[K comparable, V any](m map[K]*V, key K) *V {
	if m[key] == nil {
		m[key] = new(V)
	}
	return m[key]
}

// Asks returns the records that make each server answer once it has judged all
// that is stored so far.
//
// Each gets two. The first is for the latest slot that was sent, so its answer
// shows the server's terms. The second is for the earliest slot under the same key
// of that server, on which an outdated file still agrees. To answer only that one is
// thus a server's own word that it has other keys than we know. With one key, both
// go to one holder of a server that is being taken over.
func (q *Inquiry) Asks() (records []*kgo.Record, _ error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	var first market.Slot // of this producer
	for _, m := range slices.Backward(q.ring.Members) {
		if m.Party == q.ring.Party {
			first = m.From
		}
	}
	latest := map[int]market.Slot{}
	for w := range q.sent {
		latest[w.Region] = max(latest[w.Region], w.Slot, first)
	}
	for region, last := range latest {
		last = q.ring.Nearest(last)
		for server := 1; server <= q.ring.Servers; server++ {
			earliest := q.ring.Nearest(max(first, q.ring.At(last).Members[terms.Server(server)].From))
			for _, slot := range []market.Slot{last, earliest} {
				value, err := q.ring.Seal(schemas.Sealed{Kind: schemas.KindAsk, Receiver: terms.Server(server), Region: region, Slot: slot}, nil)
				if err != nil {
					return nil, err
				}
				records = append(records, &kgo.Record{
					Topic: q.ring.Topics.Shares(server), Partition: int32(region), Key: schemas.Key(q.ring.Regions[region], slot), Value: value,
				})
			}
		}
	}
	return records, nil
}

// Await reads the servers' answers until they settle every reading, or for as
// long as patience lasts. The asks must be stored, and nothing else be under way.
func (q *Inquiry) Await(ctx context.Context, patience time.Duration) (Outcome, error) {
	deadline := time.Now().Add(patience)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		o, err := q.poll(ctx)
		if o.Unconfirmed == 0 && time.Until(deadline) > stragglers {
			deadline = time.Now().Add(stragglers)
		}
		if err != nil || len(o.Silent) == 0 || o.Unconfirmed == 0 && len(o.Refused) == 0 || time.Now().After(deadline) {
			return o, err
		}
		select {
		case <-ctx.Done():
			return o, ctx.Err()
		case <-time.After(pause):
		}
	}
}

func (q *Inquiry) poll(ctx context.Context) (Outcome, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for region, servers := range q.regions {
		err := q.reader.read(ctx, region, func(n notice) {
			if n.server <= q.ring.Servers && (n.Reason == "" || q.sent[n.window] != nil) {
				servers[n.server].take(q.ring.Schedule, n)
			}
		})
		if err != nil {
			return Outcome{}, err
		}
	}
	return q.outcome(), nil
}

// take notes what a server says of our records. A copy of a notice, which anyone
// who may write to the topic can make, changes nothing.
func (x *exchange) take(s *terms.Schedule, n notice) {
	at := sort.Search(len(x.records), func(i int) bool { return x.records[i][1] > n.Offset })
	ask := slices.Index(x.asks, n.Offset)
	switch {
	case x.answered:
	case n.Reason == "" && ask >= 0 && n.verify(s) == nil:
		x.sameKeys, x.answered = x.sameKeys || ask == 0, ask == len(x.asks)-1
		x.differs = x.differs || n.signed.Terms != s.At(n.window.Slot).Digest
	case n.Reason != "" && at < len(x.records) && x.records[at][0] <= n.Offset:
		if err := n.verify(s); err == nil {
			x.keep(refusal{n.Offset, n.window.Slot, n.Reason, true}, n)
		} else if errors.Is(err, keys.ErrMismatch) { // whatever it says, our shares were for another key
			x.keep(refusal{n.Offset, n.window.Slot, refusals.Mismatch, false}, n)
		}
	}
}

// keep notes a refusal. The highest count stands, or a forgery could take back
// a true notice that we cannot verify, and have its readings pass for taken.
func (x *exchange) keep(r refusal, n notice) {
	held, known := x.refusals[r]
	c := claim{n.Count, n.Meters}
	if r.proven && known {
		c = c.with(held)
	}
	if c.count <= held.count || r.proven && !known && x.proven[r.offset] == maxClaims {
		return
	}
	if x.refusals == nil {
		x.refusals, x.proven, x.listed = map[refusal]claim{}, map[int64]int{}, map[bool]int{}
	}
	if r.proven && !known {
		x.proven[r.offset]++
	}
	others := x.listed[r.proven] - len(held.meters)/sharing.IndexSize
	listed := min(len(c.meters)/sharing.IndexSize, x.sent-others) // no more can be refused
	x.listed[r.proven] = others + listed
	x.refusals[r] = claim{c.count, append([]byte(nil), c.meters[:listed*sharing.IndexSize]...)}
}

// otherKeys reports whether the server has shown that it and we do not have the
// same keys for the latest slot.
func (x *exchange) otherKeys() bool { return x.answered && !x.sameKeys }
