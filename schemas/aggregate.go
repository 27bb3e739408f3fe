package schemas

import (
	"time"

	"github.com/gridveil/gridveil/market"
)

// An Aggregate is a published row. Convert to and from market.Aggregate.
type Aggregate market.Aggregate

func (*Aggregate) file() string { return "aggregate.v1" }
func (r *Aggregate) bind(b *binder) {
	millis, seconds, faulty := int64(r.Slot)*1000, int(r.Length/time.Second), ServersOf(r.FaultyServers...)
	status := string(market.Aggregate(*r).Status())
	field(b, "slot_start", &millis)
	b.count("slot_seconds", &seconds)
	b.text("region", &r.Region)
	b.text("supplier", &r.Supplier)
	b.text("status", &status)
	b.figure("import", &r.Import)
	b.figure("export", &r.Export)
	b.count("revision", &r.Revision)
	b.count("regions", &r.Regions)
	b.count("regions_expected", &r.RegionsExpected)
	field(b, "counts_opened", &r.CountsOpened)
	field(b, "confirmed", &r.Confirmed)
	b.servers("faulty_servers", &faulty)
	if b.decoding {
		r.Slot, r.Length, r.FaultyServers = market.Slot(millis/1000), time.Duration(seconds)*time.Second, faulty.IDs()
		b.failed = b.failed || millis%1000 != 0 || r.Slot.Check(r.Length) != nil ||
			!nameOrAll(r.Region) || !nameOrAll(r.Supplier) || status != string(market.Aggregate(*r).Status())
	}
}

func nameOrAll(name string) bool { return name == market.All || market.CheckName(name) == nil }

func (b *binder) figure(direction string, f *market.Figure) {
	b.text(direction+"_status", (*string)(&f.Status))
	b.nullable(direction+"_wh", &f.Wh, f.Known())
	b.nullable(direction+"_meters", &f.Meters, f.Known())
	if b.decoding && !f.Known() && f.Status != market.Withheld && f.Status != market.Disputed {
		b.failed = true
	}
}
