// Package ledger is one recipient's state machine: records of its outputs topic
// go in, rows to publish come out. It does no I/O and reads no clock.
//
// A window is a function of its records in offset order, so a replay gives what
// the first reading gave. What the sink itself decides, a ruling or a timeout,
// is therefore a record too. To start, [Ledger.Apply] the outputs topic to its
// end, then [Ledger.Restore] all that was published, and only then [Ledger.Flush].
// A ledger whose flushed rows may not have been stored must be thrown away.
package ledger

import (
	"container/list"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// MaxRecordBytes is several times the largest output, which has 255 cells.
const MaxRecordBytes = 32 << 10

// A Record is one record of the outputs topic.
type Record struct {
	Partition int
	Offset    int64
	Time      time.Time // of arrival
	Value     []byte
}

// A Ledger holds the slots that one recipient is working on. It is for one
// goroutine at a time.
type Ledger struct {
	ring     *keys.Ring
	audit    []byte // the id that starts each attempt in an audit's topic
	capacity int    // for the rows and messages of slots with nothing left to do

	slots      map[market.Slot]*slot
	changed    map[market.Slot]*slot // may have rows to publish
	waiting    map[market.Slot]*slot // their totals wait for regions
	stalled    map[market.Slot]*slot // have an attempt that waits for a silent server
	incomplete map[market.Slot]*slot // have news, and wait for their past to be read again
	remainders []market.Remainder    // for FlushRemainders
	toRelay    map[market.Party][]Relayed
	unbacked   [mpc.MaxServers + 1]int       // bytes of each server's unbacked messages
	queues     [mpc.MaxServers + 1]list.List // their places, oldest first

	// forgotten is the highest slot of which anything may have been forgotten.
	forgotten market.Slot
	positions []Position // by partition

	heads          map[partitionOf]Head // of the published partitions that have lost their start
	outputsTrimmed map[int]time.Time    // likewise, when the first output that is left arrived
}

// A slot is all that is known of one slot, in every region.
type slot struct {
	start      market.Slot
	windows    map[int]*window
	rows       map[rowKey]market.Aggregate // as last published
	remainders map[rowKey]market.Remainder // likewise
	storedFrom map[partitionOf]int64       // the first offset of those
	spoken     schemas.Servers             // those that have sent anything
	arrived    time.Time                   // of the last record that mattered
	since      time.Time                   // when the totals began to wait
	overdue    bool                        // they have waited long enough
	hasNews    bool                        // has records that no earlier run finished with
	incomplete bool                        // its past may have been forgotten
	rereading  bool                        // its past is being read again
	assumed    bool                        // its deleted rows have been taken as published
	lapsed     bool                        // but not its totals, which may have had regions that are gone
	firstTotal int                         // the first revision of a total that may have been published and deleted
}

// New returns an empty ledger for the ring's party.
func New(ring *keys.Ring) *Ledger {
	l := &Ledger{
		ring: ring, capacity: maxHeld, forgotten: -1, positions: make([]Position, len(ring.Regions)),
		slots: map[market.Slot]*slot{}, changed: map[market.Slot]*slot{}, waiting: map[market.Slot]*slot{},
		stalled: map[market.Slot]*slot{}, incomplete: map[market.Slot]*slot{}, toRelay: map[market.Party][]Relayed{},
		heads: map[partitionOf]Head{}, outputsTrimmed: map[int]time.Time{},
	}
	for i := range l.positions {
		l.positions[i] = Unread()
	}
	for _, g := range ring.Gaps() {
		if !ring.Ceded(g.From) { // its checkpoints say nothing of where an earlier holder's rows lie
			l.forgotten = g.To.Add(-ring.Length)
		}
	}
	return l
}

// NewAudit returns a ledger for the outputs of one audit.
func NewAudit(ring *keys.Ring, id [32]byte) *Ledger {
	l := New(ring)
	l.audit, l.forgotten = id[:], -1
	return l
}

// Apply takes the next record of a partition. It returns why the record was
// refused, as a reason of package refusals, or "". It passes over another holder's slots.
func (l *Ledger) Apply(r Record) (refusal string) {
	if first, trimmed := l.outputsTrimmed[r.Partition]; trimmed && first.IsZero() {
		l.OutputsTrimmed(r.Partition, r.Time) // or every later slot would seem to lack outputs
	}
	h, refusal := l.Envelope(r)
	if refusal == "" && (l.audit != nil || !l.ring.Lacks(h.Slot)) {
		refusal = l.take(r, h)
	}
	// A later holder's slots become ours if the secret was only slow to get its new key.
	if refusal == refusals.Mismatch || refusal == refusals.Stranger || h != nil && l.ring.Ceded(h.Slot) {
		l.positions[r.Partition].Refused = min(l.positions[r.Partition].Refused, r.Offset)
	}
	return refusal
}

// Envelope decodes a record and checks its place. It proves nothing of who
// wrote it.
func (l *Ledger) Envelope(r Record) (_ *schemas.Sealed, refusal string) {
	if len(r.Value) > MaxRecordBytes {
		return nil, refusals.Oversized
	}
	h, err := schemas.DecodeAs[*schemas.Sealed](r.Value)
	if err != nil {
		return nil, refusals.Malformed
	}
	marker := h.Kind == schemas.KindAudited && h.Slot == market.MaxSlot
	if h.Region != r.Partition || h.Region >= len(l.ring.Regions) || !marker && h.Slot.Check(l.ring.Length) != nil {
		return nil, refusals.Misplaced
	}
	return h, ""
}
