// Package bench times one slot of a simulated country, from readings to
// published aggregates.
package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/gridveil/gridveil/cmd/gridveil/internal/cost"
	"github.com/gridveil/gridveil/cmd/gridveil/internal/host"
	"github.com/gridveil/gridveil/cmd/gridveil/internal/local"
	"github.com/gridveil/gridveil/cmd/gridveil/internal/plaintext"
	"github.com/gridveil/gridveil/cmd/gridveil/internal/simulator"
	"github.com/gridveil/gridveil/deployment"
	"github.com/gridveil/gridveil/internal/protocol/enrolment"
	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
)

const (
	slotLength = 15 * time.Minute
	slot       = market.Slot(1_781_956_800) // noon on 20 June 2026, when roofs export
	// mostInFlight is how many regions have shares on the broker at once.
	mostInFlight = 2
	// shareMemory is what their shares may take, since one process plays all servers.
	shareMemory = 5 << 30
)

// Options say what to measure. The Plan's market is filled in here.
type Options struct {
	local.Plan
	RegionCount, SupplierCount, Meters int
	Batch                              int            // meters a record; 0 fills the records
	Lost                               float64        // the fraction of the meters that each miss one server
	Show                               func(sent int) // told the readings sent so far
}

// A Result is one measurement.
type Result struct {
	Algorithm string `json:"algorithm"`
	Protocol  int    `json:"protocol"`
	MaxWh     int64  `json:"max_wh,omitzero"`
	Regions   int    `json:"regions"`
	Suppliers int    `json:"suppliers"`
	Readings  int    `json:"readings"`
	Correct   bool   `json:"correct"`

	Seconds          float64 `json:"seconds"`
	MicrosPerReading float64 `json:"microseconds_per_reading"`
	SlotFraction     float64 `json:"slot_fraction"`
	// RosterToOutput is summed over the regions, from the broker's timestamps.
	RosterToOutput float64 `json:"roster_to_output_seconds"`
	SetupSeconds   float64 `json:"setup_seconds"` // topics and enrolment, which are not part of a slot
	PeakRSS        int64   `json:"peak_rss_bytes"`

	cost.Traffic
	ControlBytes int64 `json:"control_bytes"`
	LostShares   int64 `json:"lost_shares"`
	InFlight     int   `json:"regions_in_flight"`

	Wrong error `json:"-"` // why it is not correct
}

// Run measures one slot.
func Run(ctx context.Context, o Options) (Result, error) {
	if o.Algorithm == terms.Baseline {
		o.Servers, o.Threshold, o.Protocol, o.Lost = 1, 0, deployment.Protocol{}, 0
	}
	res := Result{
		Algorithm: o.Algorithm, Protocol: max(o.Protocol.Version, 1), MaxWh: o.Protocol.MaxWh,
		Regions: o.RegionCount, Suppliers: o.SupplierCount, Readings: o.RegionCount * o.Meters,
	}
	if err := o.check(); err != nil {
		return res, err
	}
	var counted counters
	o.Regions, o.Suppliers, o.SlotLength = simulator.Names("R", o.RegionCount), simulator.Names("S", o.SupplierCount), slotLength
	o.Hooks = append(o.Hooks, &counted)
	began := time.Now()
	err := local.Run(ctx, o.Plan, func(ctx context.Context, g *local.Grid) error {
		res.InFlight = o.inFlight(g.At(slot).Algorithm.Width())
		if err := g.Enrol(ctx, o.enrol); err != nil {
			return err
		}
		start := time.Now()
		m := &meters{Options: o, grid: g, inFlight: res.InFlight}
		if err := m.send(ctx); err != nil {
			return err
		}
		if err := g.AwaitSlots(ctx, 1, func(int) {}); err != nil {
			return err
		}
		res.SetupSeconds, res.Seconds = start.Sub(began).Seconds(), time.Since(start).Seconds()
		res.LostShares = m.lost.Load()
		results, err := g.Read(ctx)
		if err != nil {
			return err
		}
		_, res.Wrong = o.sums().Compare(results.Rows, results.Remainders)
		res.RosterToOutput, err = rosterToOutput(ctx, g)
		return err
	})
	if err != nil {
		return res, err
	}
	res.Correct, res.MicrosPerReading, res.SlotFraction = res.Wrong == nil, res.Seconds*1e6/float64(res.Readings), res.Seconds/slotLength.Seconds()
	res.Traffic, res.ControlBytes = counted.traffic(), counted.control.bytes.Load()
	res.PeakRSS, err = host.PeakRSS()
	return res, err
}

// inFlight returns how many regions are under way at once, for rows of a width.
// Under protocol 2 each server keeps every row, and its id, until the checks.
func (o Options) inFlight(width int) int {
	region := int64(o.Meters) * int64(o.Servers*(width*mpc.ElementSize+len(sharing.ID{})))
	if o.Protocol.Version > 1 && mostInFlight*region > shareMemory {
		return 1
	}
	return min(o.RegionCount, mostInFlight)
}

// check refuses an impossible setting, and one that would fill the disk.
func (o Options) check() error {
	switch {
	case o.Meters < 1 || o.Meters > market.MaxMeters:
		return fmt.Errorf("--meters must be 1 to %d", market.MaxMeters)
	case o.RegionCount < 1 || o.RegionCount > market.MaxRegions:
		return fmt.Errorf("--regions must be 1 to %d", market.MaxRegions)
	case o.SupplierCount < 1 || o.SupplierCount > market.MaxSuppliers:
		return fmt.Errorf("--suppliers must be 1 to %d", market.MaxSuppliers)
	case o.Batch < 0 || o.Batch > sharing.MaxBatch:
		return fmt.Errorf("--batch must be 0 to %d", sharing.MaxBatch)
	case !(o.Lost >= 0 && o.Lost <= 1):
		return errors.New("--lost must be a fraction from 0 to 1")
	case o.Lost > 0 && o.Servers == o.Threshold+1:
		return fmt.Errorf("a reading counts when %d servers hold it, so --lost needs more servers than that", o.Threshold+1)
	case o.Protocol.Remainder != "":
		return errors.New("one slot has no remainder: leave out --remainder")
	}
	if err := o.CheckServers(); err != nil || o.Kafka != nil { // a cluster's disks cannot be seen from here
		return err
	}
	free, err := host.FreeDisk(os.TempDir())
	if err != nil {
		return fmt.Errorf("cannot tell the free disk in %s: %w", os.TempDir(), err)
	}
	return o.checkDisk(free)
}

func (o Options) checkDisk(free int64) error {
	algorithm, err := terms.NewAlgorithm(o.Algorithm, o.SupplierCount, 0)
	if err != nil {
		return err
	}
	predicted, err := cost.Predict(algorithm, cost.Setting{
		Regions: min(o.RegionCount, mostInFlight), Suppliers: o.SupplierCount, Meters: o.Meters,
		Servers: o.Servers, Threshold: o.Threshold, MinGroup: o.MinGroup,
	})
	if err != nil {
		return err
	}
	const recordFraming = 160
	needed := predicted.Total()*5/4 + int64(o.RegionCount*o.Meters*o.Servers*sharing.KeySize)
	if o.Batch > 0 {
		needed += int64(mostInFlight * o.Meters / o.Batch * o.Servers * recordFraming)
	}
	if free < needed {
		return fmt.Errorf("the shares need about %d MB in %s, which has %d MB free: make room, or point TMPDIR elsewhere", needed/1e6, os.TempDir(), free/1e6)
	}
	return nil
}

func (o Options) enrol(r *enrolment.Registrar, holder deployment.Bytes32) error {
	for _, region := range o.Regions {
		if err := r.EnrolUnnamed(region, 0, o.Meters, holder); err != nil {
			return err
		}
	}
	return nil
}

func (o Options) sums() *plaintext.Sums {
	sums := plaintext.New(o.Rules())
	for region, name := range o.Regions {
		sums.Expect(slot, name, o.Meters)
		homes := simulator.At(o.Suppliers, region, slot, slotLength)
		for meter := range o.Meters {
			imported, exported := homes.Flows(meter)
			sums.Add(market.Reading{Region: name, Slot: slot, Import: imported, Export: exported})
		}
	}
	return sums
}
