package bench

import (
	"cmp"
	"context"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/cmd/gridveil/internal/local"
	"github.com/gridveil/gridveil/cmd/gridveil/internal/simulator"
	"github.com/gridveil/gridveil/internal/kafka/broker"
	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/producers"
)

// meters plays the country's meters.
type meters struct {
	Options
	grid       *local.Grid
	inFlight   int // regions
	sent, lost atomic.Int64
}

// send seals region after region on every core, and drops the records of each
// finished region before it gets too far ahead.
func (m *meters) send(ctx context.Context) error {
	for region, name := range m.Regions {
		if finished := region - m.inFlight; finished >= 0 {
			if err := dropRegion(ctx, m.grid, finished); err != nil {
				return err
			}
		}
		var next atomic.Int64
		group, groupCtx := errgroup.WithContext(ctx)
		for range runtime.GOMAXPROCS(0) {
			group.Go(func() error { return m.sendRegion(groupCtx, region, &next) })
		}
		if err := group.Wait(); err != nil {
			return err
		}
		if m.Lost > 0 { // otherwise every server sees that all are in
			if err := m.grid.Gateway.MarkDone(ctx, name, slot); err != nil {
				return err
			}
		}
	}
	return m.grid.Gateway.Flush(ctx)
}

func (m *meters) sendRegion(ctx context.Context, region int, next *atomic.Int64) error {
	homes := simulator.At(m.Suppliers, region, slot, slotLength)
	missing := make([][]producers.Sample, m.Servers+1) // by the server that they miss, or 0
	for {
		first := int(next.Add(sharing.MaxBatch)) - sharing.MaxBatch
		if first >= m.Meters {
			return nil
		}
		end, random := min(first+sharing.MaxBatch, m.Meters), rand.New(rand.NewPCG(uint64(region), uint64(first)))
		for meter := first; meter < end; meter++ {
			server := 0
			if m.Lost > 0 && random.Float64() < m.Lost {
				server = 1 + random.IntN(m.Servers)
				m.lost.Add(1)
			}
			imported, exported := homes.Flows(meter)
			missing[server] = append(missing[server], producers.Sample{Meter: meter, Import: imported, Export: exported})
		}
		for server, samples := range missing {
			for batch := range slices.Chunk(samples, cmp.Or(m.Batch, sharing.MaxBatch)) {
				if err := m.sendBatch(ctx, m.Regions[region], batch, server); err != nil {
					return err
				}
			}
			missing[server] = samples[:0]
		}
		m.Show(int(m.sent.Add(int64(end - first))))
	}
}

// sendBatch sends to every server but one, or with 0 to all.
func (m *meters) sendBatch(ctx context.Context, region string, batch []producers.Sample, missed int) error {
	records, err := m.grid.Fleet.Seal(region, slot, batch)
	if err != nil {
		return err
	}
	lost := m.grid.Topics.Shares(missed)
	return m.grid.Send(ctx, slices.DeleteFunc(records, func(r *kgo.Record) bool { return r.Topic == lost }))
}

func dropRegion(ctx context.Context, g *local.Grid, region int) error {
	if _, err := g.AwaitTotal(ctx, g.Regions[region], slot, true); err != nil {
		return err
	}
	for id := 1; id <= g.Servers; id++ {
		for _, topic := range []string{g.Topics.Shares(id), g.Topics.Rounds(id)} {
			end, err := broker.End(ctx, g.Admin, topic, int32(region))
			if err == nil {
				err = broker.DeleteRecords(ctx, g.Admin, topic, int32(region), end)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
