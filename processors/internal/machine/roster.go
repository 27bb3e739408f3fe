package machine

import (
	"crypto/sha256"
	"maps"
	"slices"

	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// A roster is the meters of one round, which follow from the holdings it names.
type roster struct {
	digest  [32]byte
	servers schemas.Servers
	meters  meterSet
	groups  groups
}

// groups sorts meters by the servers that hold their sharing.
type groups map[schemas.Servers]*meterSet

func (gs groups) of(holders schemas.Servers) *meterSet {
	if gs[holders] == nil {
		gs[holders] = new(meterSet)
	}
	return gs[holders]
}

func (gs groups) holders() []schemas.Servers { return slices.Sorted(maps.Keys(gs)) }

// among regroups the meters by their holders within a set of servers.
func (gs groups) among(servers schemas.Servers) groups {
	merged := groups{}
	for holders, meters := range gs {
		merged.of(holders & servers).addAll(meters)
	}
	return merged
}

// coveredBy reports whether more than τ of the servers hold each meter's sharing.
func (gs groups) coveredBy(servers schemas.Servers, threshold int) bool {
	for holders := range gs {
		if (holders & servers).Count() <= threshold {
			return false
		}
	}
	return true
}

// digestOf binds a roster to the content of the holdings that it names.
func (r *round) digestOf(servers schemas.Servers) [32]byte {
	var b []byte
	for _, id := range servers.IDs() {
		b = append(append(b, byte(id)), r.holdings[id].digest[:]...)
	}
	return sha256.Sum256(b)
}

// disputedBlocks lists the blocks in which a server's holding differs from
// another of the given ones, and for which it has given no detail yet.
func (r *round) disputedBlocks(server int, among schemas.Servers) (blocks []int) {
	h, others := r.holdings[server], among.IDs()
	for n := range h.digests {
		differs := func(id int) bool {
			_, ok := r.holdings[id].digests[n]
			return ok && !h.sameBlock(r.holdings[id], n)
		}
		if h.ids[n] == nil && slices.ContainsFunc(others, differs) {
			blocks = append(blocks, n)
		}
	}
	slices.Sort(blocks)
	return blocks
}

// detailed returns those of the servers that owe no detail to the others.
func (r *round) detailed(servers schemas.Servers) (complete schemas.Servers) {
	for _, id := range servers.IDs() {
		if len(r.disputedBlocks(id, servers)) == 0 {
			complete |= schemas.ServersOf(id)
		}
	}
	return complete
}

// rosterOf lists the meters not yet counted of which more than τ of the
// servers hold the same sharing. None of the servers may owe a detail.
func (r *round) rosterOf(servers schemas.Servers, threshold int, counted *meterSet) *roster {
	all, blocks := groups{}, 0
	for _, id := range servers.IDs() {
		blocks = max(blocks, len(r.holdings[id].meters.blocks))
	}
	for n := range blocks {
		r.groupBlock(all, n, servers)
	}
	ros := &roster{digest: r.digestOf(servers), servers: servers, groups: groups{}}
	for holders, meters := range all {
		if uncounted := meters.without(counted); holders.Count() > threshold && uncounted.count > 0 {
			ros.groups[holders] = &uncounted
			ros.meters.addAll(&uncounted)
		}
	}
	return ros
}

func (r *round) groupBlock(into groups, n int, servers schemas.Servers) {
	present := slices.DeleteFunc(servers.IDs(), func(id int) bool { return r.holdings[id].meters.block(n) == &noMeters })
	if len(present) == 0 {
		return
	}
	first := r.holdings[present[0]]
	if !slices.ContainsFunc(present, func(id int) bool { return !first.sameBlock(r.holdings[id], n) }) {
		into.of(schemas.ServersOf(present...)).addBlock(n, *first.meters.block(n))
		return
	}
	var ids [blockSize][mpc.MaxServers + 1]uint64
	var held [blockSize]schemas.Servers
	for _, id := range present {
		detail := r.holdings[id].ids[n]
		for rank, i := range r.holdings[id].meters.block(n).all() {
			ids[i][id], held[i] = detail[rank], held[i]|schemas.ServersOf(id)
		}
	}
	for i := range held {
		if held[i] != 0 {
			into.of(majority(&ids[i], held[i])).add(uint32(n*blockSize + i))
		}
	}
}

// majority returns the holders of the sharing that most servers have. A tie
// goes to the lowest server, so a meter that dealt twice counts once.
func majority(ids *[mpc.MaxServers + 1]uint64, held schemas.Servers) (best schemas.Servers) {
	for a := 1; a < len(ids) && held.Count() > best.Count(); a++ {
		if !held.Has(a) {
			continue
		}
		var same schemas.Servers
		for b := a; b < len(ids); b++ {
			if held.Has(b) && ids[b] == ids[a] {
				same |= schemas.ServersOf(b)
			}
		}
		if held &^= same; same.Count() > best.Count() {
			best = same
		}
	}
	return best
}
