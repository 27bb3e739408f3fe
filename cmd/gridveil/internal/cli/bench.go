package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/pprof"

	"github.com/spf13/cobra"

	"github.com/gridveil/gridveil/cmd/gridveil/internal/bench"
)

func newBench() *cobra.Command {
	var o bench.Options
	var asJSON bool
	var profile string
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Time one slot of simulated meters, from readings to published aggregates",
		Long: `Bench plays every party for one 15-minute slot and checks the sums. Enrolment
comes first and is timed apart. The algorithm trad is the baseline: one server,
which opens each reading and sums in the clear, on the same pipeline. It
ignores the flags for servers, protocol and lost shares.

Two regions are under way at a time, or one where the shares of two would take
the servers over 5 GiB.`,
		Args: cobra.NoArgs,
	}
	completePlan := addPlanFlags(cmd, &o.Plan, "niaa, naa, ncaa or trad")
	f := cmd.Flags()
	f.IntVar(&o.Meters, "meters", 100_000, "meters in each region")
	f.IntVar(&o.RegionCount, "regions", 1, "number of regions")
	f.IntVar(&o.SupplierCount, "suppliers", 10, "number of suppliers")
	f.IntVar(&o.Batch, "batch", 0, "meters in a record (default: as many as fit)")
	f.Float64Var(&o.Lost, "lost", 0, "`FRACTION` of the meters whose share for one random server is lost")
	f.BoolVar(&asJSON, "json", false, "print one JSON object")
	f.StringVar(&profile, "cpu-profile", "", "write a Go CPU profile to `FILE`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := completePlan(); err != nil {
			return err
		}
		if profile != "" {
			file, startErr := os.Create(profile)
			if startErr != nil {
				return startErr
			}
			defer func() { err = errors.Join(err, file.Close()) }()
			if err := pprof.StartCPUProfile(file); err != nil {
				return err
			}
			defer pprof.StopCPUProfile()
		}
		sent := newBar("readings", max(1, o.Meters*o.RegionCount))
		o.Show = sent.show
		result, err := bench.Run(cmd.Context(), o)
		if sent.remove(); err != nil {
			return err
		}
		if asJSON {
			return errors.Join(json.NewEncoder(cmd.OutOrStdout()).Encode(result), result.Wrong)
		}
		printBench(cmd.OutOrStdout(), result)
		return result.Wrong
	}
	return cmd
}

func printBench(w io.Writer, r bench.Result) {
	perReading := func(bytes int64) float64 { return float64(bytes) / float64(r.Readings) }
	fmt.Fprintf(w, `%s under protocol %d, %d readings in %d regions, %d suppliers
  time                    %.2f s: %.2f µs a reading, %.1f%% of the slot
  roster to output shares %.2f s
  set-up, not counted     %.2f s
  peak memory             %d MiB
  meters to servers       %.1f bytes a reading
  between servers         %.1f bytes a reading
  servers to recipients   %d bytes
  control                 %d bytes
  equal to plaintext sums %t
`, r.Algorithm, r.Protocol, r.Readings, r.Regions, r.Suppliers, r.Seconds, r.MicrosPerReading, 100*r.SlotFraction, r.RosterToOutput,
		r.SetupSeconds, r.PeakRSS>>20, perReading(r.MetersToServers), perReading(r.BetweenServers), r.ServersToRecipients, r.ControlBytes, r.Correct)
}
