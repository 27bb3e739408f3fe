package bench

import (
	"context"
	"strings"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/internal/broker"
	"github.com/gridveil/gridveil/internal/cost"
	"github.com/gridveil/gridveil/internal/local"
	"github.com/gridveil/gridveil/schemas"
)

// counters is a client hook that counts the bytes of Kafka records on each leg.
type counters struct{ shares, rounds, outputs, control atomic.Int64 }

func (c *counters) OnProduceBatchWritten(_ kgo.BrokerMetadata, topic string, _ int32, m kgo.ProduceBatchMetrics) {
	legs := map[string]*atomic.Int64{"shares": &c.shares, "rounds": &c.rounds, "outputs": &c.outputs, "control": &c.control}
	if leg := legs[strings.Split(topic, ".")[1]]; leg != nil { // a run's prefix has no dot
		leg.Add(int64(m.UncompressedBytes))
	}
}

func (c *counters) traffic() cost.Traffic {
	return cost.Traffic{MetersToServers: c.shares.Load(), BetweenServers: c.rounds.Load(), ServersToRecipients: c.outputs.Load()}
}

// rosterToOutput sums, over the regions, the time from the roster to the last
// server's word that its outputs are stored.
func rosterToOutput(ctx context.Context, g *local.Grid) (seconds float64, _ error) {
	for {
		rosters, ends, done := map[int32]time.Time{}, map[int32]time.Time{}, 0
		err := broker.Scan(ctx, g.Kafka, g.Topics.Control(), nil, func(r *kgo.Record) error {
			signed, err := schemas.DecodeAs[*schemas.Signed](r.Value)
			if err != nil {
				return err
			}
			body, err := schemas.Decode(signed.Body)
			switch body.(type) {
			case *schemas.Roster:
				rosters[r.Partition] = r.Timestamp
			case *schemas.Done:
				ends[r.Partition], done = later(ends[r.Partition], r.Timestamp), done+1
			}
			return err
		})
		if err != nil {
			return 0, err
		}
		if done < len(g.Regions)*g.Servers {
			continue // the last of them follow the outputs by a moment
		}
		for region, end := range ends {
			seconds += end.Sub(rosters[region]).Seconds()
		}
		return seconds, nil
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
