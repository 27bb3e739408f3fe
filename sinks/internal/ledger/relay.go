package ledger

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// A Relayed is a row or a remainder on its way from the TSO to a recipient. It
// keeps the TSO's revision. So the TSO may send it any number of times, and
// after a crash sends again whatever it may not have sent.
type Relayed struct {
	Slot   market.Slot
	Region string
	record schemas.Record
}

// queueRelay queues what was published for the recipients that take it from the TSO.
func (l *Ledger) queueRelay(start market.Slot, key rowKey, record func() schemas.Record) {
	if l.ring.Party.Role != market.TSO {
		return
	}
	for _, p := range []market.Party{{Role: market.DNO, Name: key.region}, {Role: market.Supplier, Name: key.supplier}} {
		if l.ring.At(start).Members[p].Relay {
			l.toRelay[p] = append(l.toRelay[p], Relayed{start, key.region, record()})
		}
	}
}

// ToRelay returns what is yet to be relayed, by recipient. Send it only once
// all that was flushed is committed.
func (l *Ledger) ToRelay() map[market.Party][]Relayed { return maps.Clone(l.toRelay) }

// Sent notes that the first n to be relayed to a recipient are stored.
func (l *Ledger) Sent(to market.Party, n int) {
	if l.toRelay[to] = l.toRelay[to][n:]; len(l.toRelay[to]) == 0 {
		delete(l.toRelay, to)
	}
}

// SealRelay returns the record for the region's Partition of a relayed
// recipient's outputs topic. It may be called at the same time as other methods.
func (l *Ledger) SealRelay(to market.Party, r Relayed) ([]byte, error) {
	h := schemas.Sealed{Kind: schemas.KindRelay, Receiver: to, Region: l.Partition(r.Region), Slot: r.Slot}
	return l.ring.Seal(h, schemas.Encode(r.record))
}

func (l *Ledger) readRelay(m *message, h *schemas.Sealed, plain []byte) (refusal string) {
	t := l.ring.At(h.Slot)
	var a market.Aggregate // for a remainder, no more than its name
	switch decoded, _ := schemas.Decode(plain); r := decoded.(type) {
	case *schemas.Aggregate:
		a, m.row = market.Aggregate(*r), (*market.Aggregate)(r)
	case *schemas.Row:
		a, m.row = market.Aggregate(*r), (*market.Aggregate)(r)
	case *schemas.Remainder:
		a = market.Aggregate{Slot: r.Last, Length: l.ring.Length, Region: r.Region, Supplier: r.Supplier, Revision: r.Revision, Protocol: 2}
		m.remainder = (*market.Remainder)(r)
	default:
		return refusals.Invalid
	}
	listed := slices.Contains(t.Suppliers, a.Supplier)
	placed := a.Region == l.ring.Regions[h.Region] || a.Region == market.All && h.Region == 0
	if a.Slot != h.Slot || a.Length != l.ring.Length || !placed || !listed && a.Supplier != market.All || !l.ring.Party.Sees(a.Region, a.Supplier) {
		return refusals.Invalid
	}
	if max(a.Protocol, 1) != t.Protocol.Version || m.remainder != nil && t.Protocol.Remainder == "" {
		return refusals.Mismatch
	}
	if !l.withinLimits(a) {
		return refusals.Invalid
	}
	if r := m.remainder; r != nil {
		if start, end := t.Protocol.Remainder.Around(r.Last); r.Start != start || r.End != end {
			return refusals.Mismatch
		}
		if max(r.Import.Meters, r.Export.Meters) > maxReadings || max(r.Import.Wh, r.Export.Wh) > mpc.P/2 || min(r.Import.Wh, r.Export.Wh) < -mpc.P/2 {
			return refusals.Invalid
		}
	}
	m.attempt = sha256.Sum256(fmt.Appendf(nil, "%q %q %d %t", a.Region, a.Supplier, a.Revision, m.row == nil))
	return ""
}

// maxRevision leaves a stand-in room to revise a relayed row within an Avro int.
const maxRevision = 1 << 30

// withinLimits reports whether a sink could have made a row. Whoever sums rows
// relies on that not to overflow.
func (l *Ledger) withinLimits(a market.Aggregate) bool {
	regions := int64(1)
	if a.Region == market.All {
		regions = market.MaxRegions
	}
	return int64(max(a.Regions, a.RegionsExpected)) <= regions && a.Revision <= maxRevision &&
		max(a.Import.Meters, a.Export.Meters, a.MetersExpected, a.MetersCounted) <= regions*market.MaxMeters &&
		a.Import.Wh <= a.Import.Meters*market.MaxWh && a.Export.Wh <= a.Export.Meters*market.MaxWh &&
		schemas.ServersOf(a.FaultyServers...)>>l.ring.Servers == 0
}

// relayedRows returns the relayed rows of a slot that are newer than those
// published, and queues such remainders.
func (l *Ledger) relayedRows(s *slot) (rows []market.Aggregate) {
	for _, region := range slices.Sorted(maps.Keys(s.windows)) {
		w := s.windows[region]
		w.changed, w.matched = false, true
		for _, m := range w.messages {
			if r := m.remainder; r != nil {
				if held, ok := s.remainders[rowKey{r.Region, r.Supplier}]; !ok || r.Revision > held.Revision {
					l.recordRemainder(s, *r)
					l.remainders = append(l.remainders, *r)
				}
			} else if held, ok := s.rows[keyOf(*m.row)]; !ok || m.row.Revision > held.Revision && !held.Final {
				l.record(s, *m.row)
				rows = append(rows, *m.row)
			}
		}
	}
	return rows
}
