package machine

import (
	"crypto/sha256"
	"slices"

	"github.com/gridveil/gridveil/internal/kafka/broker"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// This file is the rules that protocol 2 adds to the control log. Two things are
// fixed there once for a round, whatever attempts follow: who is left out, before
// anything is opened, and what is released, before any output leaves. So no two
// attempts can differ by a meter.

// A verdict is the meters that a round leaves out.
type verdict struct {
	invalid   meterSet // that version never counts
	unchanged meterSet
	deferred  meterSet // a later round may count them
	checked   bool     // was every attempt that it may have come from
}

func (v *verdict) all() meterSet { return union(&v.invalid, &v.unchanged, &v.deferred) }

const (
	maxVerdictBytes = broker.MaxRecordBytes - 8<<10 // the rest is for its envelope and a note
	packedBlock     = 4 + bitmapBytes
	// So many blocks can be in all three sets, while every other is in one.
	sortedBlocks = (maxVerdictBytes - maxBlocks*packedBlock) / (2 * packedBlock)
)

// record returns the proposal of a verdict. Holdings that list different blocks can
// make a roster too large for three sets. Its later blocks' meters are then left out
// all the same, but as deferred: a further round can say why.
func (v *verdict) record(round int) *schemas.Verdict {
	record := &schemas.Verdict{Round: round, Invalid: v.invalid.pack(), Unchanged: v.unchanged.pack(), Deferred: v.deferred.pack()}
	if len(record.Invalid)+len(record.Unchanged)+len(record.Deferred) <= maxVerdictBytes {
		return record
	}
	sorted := func(meter uint32) bool { return meter < sortedBlocks*blockSize }
	out, invalid, unchanged := v.all(), v.invalid.where(sorted), v.unchanged.where(sorted)
	judged := union(&invalid, &unchanged)
	deferred := out.without(&judged)
	return &schemas.Verdict{Round: round, Invalid: invalid.pack(), Unchanged: unchanged.pack(), Deferred: deferred.pack()}
}

// An outcome is what the servers of an attempt have opened.
type outcome struct {
	released []byte // by figure: readings, changes, both or neither
	held     bool
	verified bool
}

// The accounts of a figure, as bits of an outcome.
const (
	readings = 1 << iota
	changes
)

func (m *Machine) hearChecked(w *window, from int, body schemas.Record, encoded []byte) (reason string) {
	if !w.v2 {
		return refusals.Malformed
	}
	switch body := body.(type) {
	case *schemas.Overlap:
		return m.onOverlap(w, from, body)
	case *schemas.Verdict:
		return m.onVerdict(w, from, body, encoded)
	case *schemas.Result:
		return m.onResult(w, from, body)
	case *schemas.Failure:
		return m.onFailure(w, from, body)
	case *schemas.Sweep:
		return m.onSweep(w, from, body, encoded)
	}
	return refusals.Malformed
}

// onVerdict takes the first verdict that τ+1 servers give, so an honest server has reached it.
func (m *Machine) onVerdict(w *window, from int, record *schemas.Verdict, body []byte) (reason string) {
	r, reason := w.pending(record.Round)
	if r == nil {
		return reason
	}
	invalid, ok1 := decodeSet(record.Invalid)
	unchanged, ok2 := decodeSet(record.Unchanged)
	deferred, ok3 := decodeSet(record.Deferred)
	if !ok1 || !ok2 || !ok3 || r.sweep != nil || len(r.attempts) == 0 {
		return refusals.Invalid
	}
	if r.verdicts == nil {
		r.verdicts = new(ballot)
	}
	if carried, reason := r.verdicts.vote(from, body, m.Ring.Threshold+1); !carried {
		return reason
	}
	r.verdict, r.lastNews = &verdict{invalid, unchanged, deferred, m.checkedThroughout(r)}, m.now
	out := r.verdict.all()
	r.roster.meters = r.roster.meters.without(&out)
	r.roster.groups = r.roster.groups.within(&r.roster.meters)
	m.refuse(refusals.BadReading, invalid.count, market.Party{})
	m.refuse(refusals.Replayed, unchanged.count, market.Party{})
	if r.run != nil {
		r.run.mailbox.fresh = true
	}
	return ""
}

// reporting returns the latest attempt of a round, if a server of it has yet to
// say how it ended.
func (w *window) reporting(number, attempt, from int) (_ *round, reason string) {
	r, reason := w.pending(number)
	switch {
	case r == nil:
		return nil, reason
	case attempt < 1 || attempt > len(r.attempts) || !r.attempts[attempt-1].live.Has(from):
		return nil, refusals.Invalid
	case attempt < len(r.attempts) || r.last().reported.Has(from):
		return nil, refusals.Replayed
	}
	return r, ""
}

// onResult lets the outputs leave once every server of the latest attempt has
// passed all its checks and opened the same. As all see that here alike, a cheat
// cannot have one honest server's share sent and another's kept back.
func (m *Machine) onResult(w *window, from int, record *schemas.Result) (reason string) {
	r, reason := w.reporting(record.Round, record.Attempt, from)
	if r == nil {
		return reason
	}
	if r.verdict == nil && r.sweep == nil || len(record.Released) != 2*len(w.terms.Suppliers) {
		return refusals.Invalid
	}
	a, public := r.last(), *record
	if a.reported |= schemas.ServersOf(from); from == m.self {
		a.accounts = slices.Clone(record.Accounts)
	}
	if m.Audit != nil && r.sweep != nil && a.sealedIn(record) {
		a.sameID |= schemas.ServersOf(from)
	}
	public.Accounts, r.lastNews = nil, m.now
	if digest := sha256.Sum256(schemas.Encode(&public)); a.agreeing == 0 || digest == a.result {
		a.result, a.agreeing = digest, a.agreeing|schemas.ServersOf(from)
	} else if m.canCheck(a.live) {
		m.failCheck(a)
	}
	if a.agreeing != a.live {
		return ""
	}
	if a.outcome = (&outcome{slices.Clone(record.Released), record.Held, record.Verified}); r.outcome == nil {
		r.outcome = a.outcome
	}
	return ""
}

func (m *Machine) failCheck(a *attempt) {
	m.refuse(refusals.FailedCheck, one(!a.failed), market.Party{})
	a.failed = true
}

func (m *Machine) onFailure(w *window, from int, record *schemas.Failure) (reason string) {
	r, reason := w.reporting(record.Round, record.Attempt, from)
	if r == nil {
		return reason
	}
	a := r.last()
	if !m.canCheck(a.live) {
		return refusals.Invalid
	}
	a.reported |= schemas.ServersOf(from)
	m.failCheck(a)
	return ""
}

// book enters what a finished attempt leaves behind.
func (m *Machine) book(w *window, r *round, a *attempt, at Record) {
	if r.accounts, r.outcome = nil, a.outcome; a.outcome.held {
		r.accounts = w.leftBy(a)
	}
	switch {
	case m.Audit != nil && m.started:
		m.touchSweeps()
	case r.sweep != nil:
		m.endSweep(w, r)
	default:
		w.counted.addAll(&r.roster.meters)
		m.settle(w, r, r.roster, at)
		if h := r.holdings[m.self]; h != nil && m.Audit == nil {
			// A correction needs only to find the sharings again.
			r.holdings[m.self] = &holding{v2: true, spans: h.spans, roll: h.roll}
		}
		if r.roster.last {
			m.expire(w, false)
		}
	}
}

// before returns the rounds whose readings or corrections r builds on.
func (w *window) before(r *round) []*round {
	return slices.DeleteFunc(slices.Clone(w.rounds[:r.number]), func(e *round) bool { return e.verdict == nil })
}
