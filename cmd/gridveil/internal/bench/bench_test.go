package bench

import (
	"strings"
	"testing"

	"github.com/gridveil/gridveil/cmd/gridveil/internal/cost"
	"github.com/gridveil/gridveil/cmd/gridveil/internal/local"
	"github.com/gridveil/gridveil/deployment"
	"github.com/gridveil/gridveil/internal/protocol/terms"
)

func options(algorithm string, regions, meters int) Options {
	return Options{
		Plan:        local.Plan{Algorithm: algorithm, Servers: 3, Threshold: 1, MinGroup: 5},
		RegionCount: regions, SupplierCount: 10, Meters: meters, Show: func(int) {},
	}
}

// The prediction is payload, so the counters may exceed it by each record's
// framing and by nothing else.
func TestPredictedTrafficMatchesARealRun(t *testing.T) {
	const regions, meters, framing = 3, 6000, 280
	for _, name := range []string{"niaa", "naa", "ncaa", "trad"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var counted counters
			o := options(name, regions, meters)
			o.Hooks = append(o.Hooks, &counted)
			got, err := Run(t.Context(), o)
			if err != nil || !got.Correct || got.Readings != regions*meters {
				t.Fatalf("%+v: %v", got, err)
			}
			setting := cost.Setting{Regions: regions, Suppliers: 10, Meters: meters, Servers: 3, Threshold: 1, MinGroup: 5}
			if name == terms.Baseline {
				setting.Servers, setting.Threshold = 1, 0
			}
			algorithm, _ := terms.NewAlgorithm(name, 10, 0)
			want, err := cost.Predict(algorithm, setting)
			if err != nil {
				t.Fatal(err)
			}
			for leg, c := range map[string]struct{ got, want, records int64 }{
				"meters to servers":     {got.MetersToServers, want.MetersToServers, counted.shares.records.Load()},
				"between servers":       {got.BetweenServers, want.BetweenServers, counted.rounds.records.Load()},
				"servers to recipients": {got.ServersToRecipients, want.ServersToRecipients, counted.outputs.records.Load()},
			} {
				if c.got < c.want || c.got > c.want+framing*c.records {
					t.Errorf("%s: %d bytes in %d records, and %d predicted", leg, c.got, c.records, c.want)
				}
			}
		})
	}
}

func TestOneRecordAMeterGivesTheSameSums(t *testing.T) {
	var counted counters
	o := options("niaa", 1, 500)
	o.Batch, o.Hooks = 1, append(o.Hooks, &counted)
	if got, err := Run(t.Context(), o); err != nil || !got.Correct || counted.shares.records.Load() != 3*500 {
		t.Errorf("%d records, %+v: %v", counted.shares.records.Load(), got, err)
	}
}

func TestProtocol2IsCorrectWithARangeAndWithLostShares(t *testing.T) {
	for _, name := range []string{"niaa", "naa", "ncaa", "trad"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := options(name, 3, 1500)
			o.Protocol, o.Lost = deployment.Protocol{Version: 2, Coverage: 100, MaxWh: 65535}, 0.1
			got, err := Run(t.Context(), o)
			if err != nil || !got.Correct {
				t.Fatalf("%+v: %v", got, err)
			}
			if name == terms.Baseline {
				if got.Protocol != 1 || got.LostShares != 0 {
					t.Errorf("the baseline ran protocol %d and lost %d shares", got.Protocol, got.LostShares)
				}
			} else if got.Protocol != 2 || got.LostShares < 400 || got.LostShares > 500 {
				t.Errorf("protocol %d lost %d shares of 4,500", got.Protocol, got.LostShares)
			}
		})
	}
}

func TestRegionsGoOneAtATimeWhereTwoWouldNotFitInMemory(t *testing.T) {
	const plain, ranged = 40, 72 // NIAA's widths at 10 suppliers
	for _, c := range []struct{ protocol, meters, width, want int }{
		{2, 2_200_000, plain, 2}, {2, 2_200_000, ranged, 1}, {2, 1_000_000, ranged, 2}, {1, 2_200_000, ranged, 2},
	} {
		o := options("niaa", 14, c.meters)
		o.Protocol.Version = c.protocol
		if got := o.inFlight(c.width); got != c.want {
			t.Errorf("%+v: %d regions are under way", c, got)
		}
	}
}

func TestASlotThatWouldFillTheDiskIsRefused(t *testing.T) {
	o := options("niaa", 1, 1000)
	if err := o.checkDisk(1 << 30); err != nil {
		t.Error(err)
	}
	if err := o.checkDisk(700_000); err == nil || !strings.Contains(err.Error(), "TMPDIR") {
		t.Errorf("736,000 bytes of shares fit in 700,000: %v", err)
	}
}
