package notices

import (
	"crypto/sha256"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// A server owes for the memory that a watch spends on its word, until τ+1 have said
// the same. Past a limit it can only second others, so a liar crowds out nobody else.
const (
	maxOwed    = 1 << 20 // in votes
	pollCost   = 64
	noticeCost = 4
)

// A poll is what the servers have said of one window.
type poll struct {
	heard    time.Time // when it last changed
	speakers vote
	votes    map[uint32]vote
	unlisted [mpc.MaxServers + 1]int
	counted  map[[sha256.Size]byte]bool // the notices behind that
	owed     [mpc.MaxServers + 1]int
}

// A vote is the servers that have said one thing.
type vote struct {
	servers schemas.Servers
	first   uint8
}

// hear counts a verified notice of meters that are left out.
func (w *Watch) hear(s *terms.Schedule, n notice) {
	p := w.polls[n.window]
	if p == nil {
		p = &poll{votes: map[uint32]vote{}, counted: map[[sha256.Size]byte]bool{}}
	}
	if w.cast(s, p, &p.speakers, n.server, pollCost); p.speakers.servers == 0 {
		return
	}
	w.polls[n.window] = p
	for _, meter := range indexes(n.Meters) {
		v := p.votes[meter]
		if w.cast(s, p, &v, n.server, 1) {
			w.found.Meters = append(w.found.Meters, LeftOut{Window: n.window, Meter: int(meter)})
		}
		if v.servers != 0 {
			p.votes[meter] = v
		}
	}
	more, id := n.Count-len(n.Meters)/sharing.IndexSize, sha256.Sum256(n.signed.Signature)
	if more > 0 && !p.counted[id] && w.charge(p, n.server, noticeCost) {
		unlisted := func(server int) int { return p.unlisted[server] }
		before := vouched(s, unlisted)
		p.counted[id], p.heard = true, time.Now()
		p.unlisted[n.server] += more
		w.found.Unlisted += vouched(s, unlisted) - before
	}
}

// cast adds a server to a vote, and reports whether that has made them τ+1.
func (w *Watch) cast(s *terms.Schedule, p *poll, v *vote, server, cost int) (carried bool) {
	if v.servers.Has(server) || v.servers == 0 && !w.charge(p, server, cost) {
		return false
	}
	if v.servers == 0 {
		v.first = uint8(server)
	}
	v.servers, p.heard = v.servers|schemas.ServersOf(server), time.Now()
	return v.servers.Count() == s.Threshold+1 && w.charge(p, int(v.first), -cost)
}

// charge adds to what a server owes, unless that would pass the limit.
func (w *Watch) charge(p *poll, server, cost int) bool {
	if w.owed[server]+cost > maxOwed {
		return false
	}
	w.owed[server] += cost
	p.owed[server] += cost
	return true
}

// forget frees the polls that have not changed since a given time.
func (w *Watch) forget(before time.Time) {
	for window, p := range w.polls {
		if p.heard.Before(before) {
			for server, cost := range p.owed {
				w.owed[server] -= cost
			}
			delete(w.polls, window)
		}
	}
}
