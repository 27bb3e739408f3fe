package machine

import (
	"crypto/sha256"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// A roster or an attempt takes effect once τ+1 servers propose the same one, so
// an honest server has waited for the others first. A server that could decide
// alone would name itself and one peer, and so pick the meters, have the counts
// opened, or have the share that checks its own rebuilt from its own.

// A ballot is the proposals for one roster or one attempt.
type ballot struct {
	latest [mpc.MaxServers + 1][32]byte // by server
	heard  schemas.Servers
}

// vote notes a valid proposal, and reports whether a quorum are now alike.
func (b *ballot) vote(from int, body []byte, quorum int) (carried bool, reason string) {
	digest := sha256.Sum256(body)
	if b.latest[from] == digest {
		return false, refusals.Replayed
	}
	b.latest[from] = digest
	b.heard |= schemas.ServersOf(from)
	alike := 0
	for _, other := range b.latest {
		alike += one(other == digest)
	}
	return alike >= quorum, ""
}

// has reports whether a proposal is a server's latest.
func (b *ballot) has(server int, proposal schemas.Record) bool {
	return b != nil && b.latest[server] == sha256.Sum256(schemas.Encode(proposal))
}

// decided returns who has been heard on the ballot that body is a proposal for,
// if that has been carried.
func (w *window) decided(body schemas.Record) (heard *schemas.Servers) {
	settled := w.settled()
	switch p := body.(type) {
	case *schemas.Roster:
		if p.Round < len(settled) {
			return &settled[p.Round].proposers
		}
	case *schemas.Attempt:
		if p.Round < len(settled) && p.Attempt >= 1 && p.Attempt <= len(settled[p.Round].attempts) {
			return &settled[p.Round].attempts[p.Attempt-1].proposers
		}
	case *schemas.Verdict:
		if p.Round < len(settled) && settled[p.Round].verdict != nil {
			return &settled[p.Round].verdicts.heard
		}
	case *schemas.Sweep:
		if w.v2 && p.Round < len(settled) {
			return &settled[p.Round].sweepers
		}
	}
	return nil
}

// spare takes a peer's first proposal on a ballot that has been carried, and reports
// whether the statement was one. True or forged, it changes nothing but that the next
// is checked and counted. So its signature, one in six of all, is left to an audit.
func (m *Machine) spare(signed *schemas.Signed, body schemas.Record) bool {
	w, from := m.windows[signed.Slot], terms.ServerID(signed.Signer)
	if m.Audit != nil || w == nil || signed.Region != m.Region || !m.vouchable(signed) || from == m.self {
		return false
	}
	heard := w.decided(body)
	return heard != nil && overtaken(heard, from) == ""
}

// overtaken takes a proposal that comes after the decision, as the slowest server's does.
func overtaken(heard *schemas.Servers, from int) (reason string) {
	if heard.Has(from) {
		return refusals.Replayed
	}
	*heard |= schemas.ServersOf(from)
	return ""
}

// propose writes a proposal unless the log has it as this server's latest.
// Unless it names every expected server, it first waits a timeout for the rest.
func (m *Machine) propose(w *window, r *round, complete bool, proposal schemas.Record) error {
	if !complete && !m.quiet(r, m.Timeout) {
		return nil
	}
	digest := sha256.Sum256(schemas.Encode(proposal))
	if r.ballot.has(m.self, proposal) || !m.toSay(w, statement{string(digest[:]), r.number, 0}) {
		return nil
	}
	return m.say(w.slot, proposal)
}

// vote is that of the round's open ballot.
func (r *round) vote(from int, body []byte, quorum int) (heard schemas.Servers, carried bool, reason string) {
	if r.ballot == nil {
		r.ballot = new(ballot)
	}
	carried, reason = r.ballot.vote(from, body, quorum)
	if heard = r.ballot.heard; carried {
		r.ballot = nil
	}
	return heard, carried, reason
}

// quiet reports whether nothing has happened in a round for so long.
func (m *Machine) quiet(r *round, d time.Duration) bool {
	if r.run != nil && r.run.progressed {
		// Its step may have taken long, so the wait counts from the next tick.
		if !m.reached(r.run.resumed.Add(time.Nanosecond)) {
			return false
		}
		r.run.progressed, r.lastNews = false, m.now
	}
	return m.reached(r.lastNews.Add(d))
}

// idleFor is how many timeouts a round that cannot go on keeps its memory.
const idleFor = 4

// rest frees the shares of a round that waits for an absent server, so that it
// holds up no other window. They can be read again.
func (m *Machine) rest(r *round) {
	if m.quiet(r, idleFor*m.Timeout) {
		m.release(r)
		r.rested = m.now
	}
}

// dormant reports whether a round after the first has rested, with no news since.
// It needs more servers than a first round may, so it must not keep those from
// starting: an outage would then stop the region once enough slots had a late meter.
func (m *Machine) dormant(r *round) bool {
	return m.Audit == nil && r.number > 0 && r.rested.After(r.lastNews) && (r.run == nil || r.run.state >= sent)
}
