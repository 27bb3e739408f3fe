package machine

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// This file is the rules of the control log. Whether a statement counts depends
// only on the statements before it, never on a clock or on this server's
// shares. So all servers, and every replay, reach the same rosters.

// Control takes the next record of the control topic. In an audit that is the
// live topic before Start, and the audit's own after it.
func (m *Machine) Control(r Record) {
	switch {
	case m.started:
		m.control(r, false)
	case m.Audit == nil:
		m.replay(r)
	default: // an audit takes nobody's word for a signature
		m.control(r, false)
		m.reachCut(r.Offset)
	}
}

func (m *Machine) control(r Record, vouched bool) {
	m.history.position, m.history.stored = r.Offset+1, max(m.history.stored, r.Time.UnixMilli())
	if m.oversized(r) {
		return
	}
	signed, err := schemas.DecodeAs[*schemas.Signed](r.Value)
	if err != nil {
		m.refuse(refusals.Malformed, 1, market.Party{})
		return
	}
	wanted := m.Audit == nil || m.auditReads(signed.Slot)
	speech, news := m.speechIn(signed, r)
	if !wanted && !news {
		return
	}
	body, _ := schemas.Decode(signed.Body) // nil if it is malformed
	if !news && m.spare(signed, body) {
		return
	}
	m.noteDoubt(signed, r)
	if vouchable := m.vouchable(signed); !vouched || !vouchable {
		if reason := m.authenticate(signed, r.Value); reason != "" {
			m.refuse(reason, 1, signed.Signer)
			return
		}
		if vouchable {
			m.vouching.stretch.add(r)
		}
	}
	if news {
		m.succession.spoken[terms.ServerID(signed.Signer)] = speech
	}
	if wanted {
		m.refuse(m.hear(signed, body, r), 1, signed.Signer)
	}
}

func (m *Machine) hear(signed *schemas.Signed, body schemas.Record, r Record) (reason string) {
	if body == nil {
		return refusals.Malformed
	}
	from := terms.ServerID(signed.Signer)
	if m.Audit != nil && m.started && !aboutAttempts(body) {
		return refusals.Invalid // an audit agrees nothing new
	}
	if m.passesOver(signed, body, r) {
		return refusals.Mismatch
	}
	if checkpoint, ok := body.(*schemas.Checkpoint); ok {
		return m.onCheckpoint(signed, checkpoint, r)
	}
	w := m.window(signed.Slot)
	if _, sweep := body.(*schemas.Sweep); m.history.expired.has(signed.Slot) || w.final && !sweep && !aboutAttempts(body) {
		if _, vote := body.(*schemas.Expiry); vote || w.v2 {
			return "" // the slowest server's
		}
		return refusals.TooLate
	}
	if signed.Terms != w.terms.Digest || w.foreign {
		m.onForeign(w, signed, body, r)
		return refusals.Mismatch
	}
	if reason := m.admitKey(w, signed, body); reason != "" {
		return reason
	}
	if heard := w.decided(body); heard != nil {
		return overtaken(heard, from)
	}
	switch body := body.(type) {
	case *schemas.Holding, *schemas.Inventory:
		reason = m.onHolding(w, from, body, signed.Body, r)
	case *schemas.Detail:
		reason = m.onDetail(w, from, body)
	case *schemas.Roster:
		reason = m.onRoster(w, from, body, signed.Body, r)
	case *schemas.Ready:
		reason = m.onOffer(w, from, signed.KeyID, body)
	case *schemas.Attempt:
		reason = m.onAttempt(w, from, body, signed.Body)
	case *schemas.Done:
		reason = m.onDone(w, from, body, r)
	case *schemas.Expiry:
		reason = m.onExpiry(w, from, body)
	default:
		reason = m.hearChecked(w, from, body, signed.Body)
	}
	if w.first >= 0 {
		m.touch(w)
	}
	return reason
}

func (m *Machine) authenticate(signed *schemas.Signed, value []byte) (reason string) {
	if own, ok := m.unseen[string(signed.Signature)]; ok && bytes.Equal(own, value) {
		delete(m.unseen, string(signed.Signature))
		return ""
	}
	purpose := keys.ForControl
	if m.started {
		purpose = m.purpose
	}
	switch {
	case !m.inPlace(signed.Region, signed.Slot):
		return refusals.Misplaced
	case signed.Signer.Role != market.Server:
		return refusals.Stranger
	}
	if err := keys.Verify(m.Ring.Schedule, purpose, signed); err != nil && !m.underLaterKey(purpose, signed) && (purpose != keys.ForControl || !m.underEndedKey(signed)) {
		return refusals.Of(err)
	}
	return ""
}

func aboutAttempts(body schemas.Record) bool {
	switch body.(type) {
	case *schemas.Ready, *schemas.Attempt, *schemas.Done, *schemas.Result, *schemas.Failure:
		return true
	}
	return false
}

func (w *window) note(offset int64) {
	if w.first < 0 {
		w.first = offset
	}
}

// onHolding keeps each server's first holding for the open round.
func (m *Machine) onHolding(w *window, from int, record schemas.Record, body []byte, at Record) (reason string) {
	r := w.open()
	h, ok := decodeHolding(record, body)
	switch {
	case ok && (h.round < r.number || r.holders.Has(from)):
		return refusals.Replayed
	case !ok || h.v2 != w.v2 || h.round > r.number || w.v2 && w.computing():
		return refusals.Invalid
	}
	if r.holders == 0 {
		r.begun = m.stored(at)
	}
	w.note(at.Offset)
	r.holdings[from], r.lastNews = h, m.now
	r.newShares = r.newShares || len(h.spans.from(w.readBy[from])) > 0
	w.readBy[from] = max(w.readBy[from], h.readTo)
	if r.holders |= schemas.ServersOf(from); r.holders.Count() == m.Ring.Threshold+1 {
		r.backed = m.stored(at)
	}
	if from == m.self {
		m.adopt(w, r, h)
	}
	return ""
}

// onRoster takes the first roster that is carried and rests on more than τ complete holdings.
func (m *Machine) onRoster(w *window, from int, record *schemas.Roster, body []byte, at Record) (reason string) {
	r, named := w.open(), record.Servers
	if record.Round > r.number || named&^r.holders != 0 || named.Count() <= m.Ring.Threshold ||
		r.digestOf(named) != record.Digest || r.detailed(named) != named {
		return refusals.Invalid
	}
	heard, carried, reason := r.vote(from, body, m.rosterQuorum(w))
	if !carried {
		return reason
	}
	r.proposers, r.lastNews = heard, m.now
	ros := w.rosterOf(named, m.Ring.Threshold)
	w.rounds, w.votes = append(w.rounds, &round{number: r.number + 1}), 0
	if r.number == 0 {
		w.agreed = m.stored(at)
		m.history.bearOut(w.slot)
	}
	// Protocol 1 has no accounts. There fewer late meters than the minimum group
	// could only be withheld, which would show their suppliers, so they wait for more.
	if r.number == 0 || ros.meters.count >= m.Ring.MinGroup || w.v2 && ros.meters.count > 0 {
		r.roster, r.revision, r.live = ros, w.revisions, m.needs(w, r)
		w.revisions++
	}
	if r.offered = nil; !named.Has(m.self) {
		m.free(&r.mine)
	}
	m.free(&w.live)
	for _, id := range r.holders.IDs() {
		// A holding doubles as the offer to join the first attempt.
		r.ready[id] = &schemas.Ready{Round: r.number, Attempt: 1, Incarnation: r.holdings[id].incarnation}
		if r.holdings[id].ids, r.holdings[id].overlaps = nil, nil; id != m.self {
			r.holdings[id] = nil
		}
	}
	if r.roster != nil && !w.v2 {
		w.counted.addAll(&ros.meters)
	}
	if r.roster == nil || !w.v2 {
		m.settle(w, r, ros, at)
	}
	if r.roster == nil {
		if m.finish(w, r); ros.last {
			m.expire(w, true)
		}
	}
	return ""
}

// An attempt is one computation over a roster, by named runs of the servers.
type attempt struct {
	id          [32]byte
	live, empty schemas.Servers
	proposers   schemas.Servers
	done        schemas.Servers
	ours        bool // it names this incarnation
	standIns    laterKeys

	// Under protocol 2 only.
	roster   *roster         // as it began: a cheat can have a verdict carried while the servers are starting
	began    time.Time       // on this machine's clock
	reported schemas.Servers // have given a Result or a Failure
	failed   bool            // one of its servers says that a check failed, or their Results differ
	result   [32]byte        // the digest of the first Result, without the accounts
	agreeing schemas.Servers // have given that one
	sameID   schemas.Servers // in an audit, those whose Result shows that they gave it the id that we do
	outcome  *outcome        // once all have
	accounts []byte          // from this server's Result
	sent     bool            // this incarnation has put its outputs among the effects
	donated  bool            // this server, which is not in it, has sent its copies
}

// last returns the latest attempt, of a round that has one.
func (r *round) last() *attempt { return r.attempts[len(r.attempts)-1] }

// pending returns a round that has a roster and no outputs yet.
func (w *window) pending(number int) (_ *round, reason string) {
	switch {
	case number >= len(w.settled()):
		return nil, refusals.Invalid
	case w.rounds[number].finished:
		return nil, refusals.Replayed
	}
	return w.rounds[number], ""
}

func (m *Machine) onReady(w *window, from int, record *schemas.Ready) (reason string) {
	r, reason := w.pending(record.Round)
	switch {
	case r == nil:
		return reason
	case record.Attempt <= len(r.attempts) || r.ready[from] != nil && *r.ready[from] == *record:
		return refusals.Replayed
	case record.Attempt > len(r.attempts)+1:
		return refusals.Invalid
	}
	if r.ready[from] == nil { // two instances that outbid each other must not put the attempt off
		r.lastNews = m.now
	}
	r.ready[from] = record
	return ""
}

// onAttempt takes the first attempt of each number that is carried and can cover the roster.
func (m *Machine) onAttempt(w *window, from int, record *schemas.Attempt, body []byte) (reason string) {
	r, reason := w.pending(record.Round)
	standIns, ok := standInsOf(record)
	switch {
	case r == nil:
		return reason
	case record.Attempt != len(r.attempts)+1 || record.Servers&^m.all() != 0 || !ok || !m.feasible(w, r, record.Servers, record.Empty):
		return refusals.Invalid
	}
	heard, carried, reason := r.vote(from, body, m.Ring.Threshold+1)
	if !carried {
		return reason
	}
	a := &attempt{live: record.Servers, empty: record.Empty, standIns: standIns, proposers: heard, roster: new(*r.roster), began: m.now}
	window := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(nil, uint32(m.Region)), uint64(w.slot))
	a.id = sha256.Sum256(slices.Concat([]byte("gridveil v1 attempt"), w.terms.Digest[:], window, r.roster.digest[:], body))
	if at := slices.Index(a.live.IDs(), m.self); at >= 0 {
		a.ours = bytes.HasPrefix(record.Incarnations[at*len(m.incarnation):], m.incarnation[:])
	}
	r.attempts, r.ready, r.lastNews = append(r.attempts, a), [mpc.MaxServers + 1]*schemas.Ready{}, m.now
	r.countsOpened = r.countsOpened || r.outcome == nil && !m.canCheck(a.live) && m.Ring.MinGroup > 1
	m.stop(r.run)
	if r.run = nil; a.ours {
		m.enqueue(w, r, a)
	}
	return ""
}

// feasible reports whether an attempt may start. One that is checked needs no
// more than its number: it finds out for itself which meters it can get.
func (m *Machine) feasible(w *window, r *round, live, empty schemas.Servers) bool {
	return live.Count() >= r.live && (w.v2 && m.canCheck(live) || r.roster.groups.coveredBy(live&^empty, m.Ring.Threshold))
}

// onDone finishes a round once all servers of one attempt have stored their outputs.
func (m *Machine) onDone(w *window, from int, record *schemas.Done, at Record) (reason string) {
	r, reason := w.pending(record.Round)
	if r == nil {
		return reason
	}
	if record.Attempt < 1 || record.Attempt > len(r.attempts) || !r.attempts[record.Attempt-1].live.Has(from) {
		return refusals.Invalid
	}
	a := r.attempts[record.Attempt-1]
	if a.done.Has(from) {
		return refusals.Replayed
	}
	if w.v2 && a.outcome == nil {
		return refusals.Invalid
	}
	r.lastNews = m.now
	if a.done |= schemas.ServersOf(from); a.done == a.live {
		if m.finish(w, r); w.v2 {
			m.book(w, r, a, at)
		}
	}
	return ""
}

// finish frees all that a round no longer needs.
func (m *Machine) finish(w *window, r *round) {
	m.release(r)
	r.finished, r.run, r.offered, r.ballot, r.copies = true, nil, nil, nil, [2]bundles{}
	for _, a := range r.attempts {
		a.roster = nil
	}
	if maps.DeleteFunc(w.said, func(s statement, _ time.Time) bool { return s.round == r.number }); len(w.said) == 0 {
		w.said = nil
	}
	if r.ready = [mpc.MaxServers + 1]*schemas.Ready{}; m.Audit == nil && r.verdict == nil && r.sweep == nil {
		r.roster, r.holdings[m.self] = nil, nil
	}
}
