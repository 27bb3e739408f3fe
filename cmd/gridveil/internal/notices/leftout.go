package notices

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/deployment"
	"github.com/gridveil/gridveil/internal/kafka/broker"
	"github.com/gridveil/gridveil/internal/protocol/enrolment"
	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// A LeftOut is a meter whose reading or correction a round found invalid.
type LeftOut struct {
	Window
	Meter  int
	Name   string             // empty if it was enrolled without one
	Holder deployment.Bytes32 // the last key that it was enrolled to
}

// A List is the meters that rounds have left out.
type List struct {
	Meters     []LeftOut // by slot, region and index
	Unlisted   int       // how many more there are than the notices have room for
	Unreadable int       // notices under a key that the deployment file lacks
}

// A Watch reads which meters are left out. It serves one goroutine.
type Watch struct {
	kafka  []kgo.Opt
	reader *reader
	polls  map[Window]*poll
	owed   [mpc.MaxServers + 1]int // by server, over all polls
	known  map[[2]int]LeftOut      // names and holders, by region and index
	found  List                    // since the last call that succeeded
}

// NewWatch starts at the topic's end, or at its start. Its error may be ErrNoTopic.
func NewWatch(ctx context.Context, kafka []kgo.Opt, s *terms.Schedule, fromStart bool) (*Watch, error) {
	r, err := open(ctx, kafka, s)
	if err != nil {
		return nil, err
	}
	if fromStart {
		clear(r.next)
	}
	return &Watch{kafka: kafka, reader: r, polls: map[Window]*poll{}, known: map[[2]int]LeftOut{}}, nil
}

// Close disconnects.
func (w *Watch) Close() { w.reader.client.Close() }

// Next returns what has got the word of τ+1 servers since it last succeeded.
func (w *Watch) Next(ctx context.Context, s *terms.Schedule) (List, error) {
	for _, name := range s.At(market.MaxSlot).Regions {
		region := slices.Index(s.Regions, name)
		if err := w.reader.read(ctx, region, func(n notice) { w.take(s, n) }); err != nil {
			return List{}, err
		}
	}
	if err := w.name(ctx, s); err != nil {
		return List{}, err
	}
	// The servers of a round give their notices together, so a watch that runs for years can forget.
	w.forget(time.Now().Add(-24 * time.Hour))
	list := w.found
	w.found = List{}
	slices.SortFunc(list.Meters, func(a, b LeftOut) int { return cmp.Or(compareWindows(a.Window, b.Window), a.Meter-b.Meter) })
	return list, nil
}

func (w *Watch) take(s *terms.Schedule, n notice) {
	if n.Offset != -1 || n.Reason != refusals.BadReading {
		return
	}
	if err := n.verify(s); err != nil {
		if errors.Is(err, keys.ErrMismatch) {
			w.found.Unreadable++
		}
		return
	}
	w.hear(s, n)
}

// name looks up the meters found. It reads a region's enrolments only for a meter
// that it has not met, and keeps no other meter's name.
func (w *Watch) name(ctx context.Context, s *terms.Schedule) error {
	wanted, from, rolls := map[int][]int{}, map[int32]int64{}, map[int]*enrolment.Roll{}
	for _, m := range w.found.Meters {
		if _, met := w.known[[2]int{m.Region, m.Meter}]; !met {
			wanted[m.Region] = append(wanted[m.Region], m.Meter)
		}
	}
	for region, meters := range wanted {
		slices.Sort(meters)
		wanted[region], from[int32(region)], rolls[region] = slices.Compact(meters), 0, enrolment.NewRoll(s, region)
	}
	learnt := map[[2]int]LeftOut{}
	each := func(r *kgo.Record) error {
		region := int(r.Partition)
		if e, err := rolls[region].Apply(r.Offset, r.Timestamp, r.Value); err == nil {
			learn(learnt, region, e, wanted[region])
		}
		return nil
	}
	if len(wanted) > 0 {
		if err := broker.Scan(ctx, w.kafka, s.Topics.Enrolments(), from, each); err != nil {
			return err
		}
	}
	maps.Copy(w.known, learnt)
	for i := range w.found.Meters {
		m := &w.found.Meters[i]
		known := w.known[[2]int{m.Region, m.Meter}]
		m.Name, m.Holder = known.Name, known.Holder
	}
	return nil
}

// learn notes what an enrolment says of some meters, which ascend.
func learn(learnt map[[2]int]LeftOut, region int, e *schemas.Enrolment, meters []int) {
	first, _ := slices.BinarySearch(meters, e.First)
	end, _ := slices.BinarySearch(meters, e.First+e.Count)
	if first == end || len(e.Holders) == 0 {
		return
	}
	names := enrolment.Names(e)
	for _, meter := range meters[first:end] {
		i := meter - e.First
		known := learnt[[2]int{region, meter}]
		if known.Holder = deployment.Bytes32(e.Holders[i*enrolment.HolderSize%len(e.Holders):]); len(names) > 0 {
			known.Name = names[i]
		}
		learnt[[2]int{region, meter}] = known
	}
}

// HeldBy reports whether the meter is enrolled to one of a secret's keys.
func HeldBy(secret *deployment.Secret) func(LeftOut) bool {
	var holders []deployment.Bytes32
	for _, seed := range secret.Seeds {
		holders = append(holders, seed.HolderKey())
	}
	return func(m LeftOut) bool { return slices.Contains(holders, m.Holder) }
}
