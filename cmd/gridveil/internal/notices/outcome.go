package notices

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// An Outcome is what became of the readings of an inquiry. A reading counts when
// τ+1 servers take it.
type Outcome struct {
	Refused     []Refusal // by slot, and then by region
	Unconfirmed int       // readings that τ+1 servers have neither taken nor refused
	Doubted     []Window  // those with such readings of which a server has refused some
	Silent      []int     // servers that have not answered
	Outdated    bool      // τ+1 servers have other terms than the producer
}

// A Refusal is readings of one window that more than τ servers have refused.
type Refusal struct {
	Window
	Reason string // of package refusals; empty if no τ+1 servers give the same
	Count  int
	Meter  int // the index of one of them, or −1
}

// An account is what one server says of one window.
type account struct {
	total    int
	byReason map[string]int
	meters   map[string][]byte // some of them
}

func (q *Inquiry) outcome() (o Outcome) {
	var silent, differing schemas.Servers
	accounts := map[Window]*[mpc.MaxServers + 1]account{}
	for region, servers := range q.regions {
		for server := 1; server <= q.ring.Servers; server++ {
			x := &servers[server]
			if !x.answered {
				silent |= schemas.ServersOf(server)
			}
			if x.differs || x.otherKeys() {
				differing |= schemas.ServersOf(server)
			}
			for r, c := range x.refusals {
				if !r.proven && !x.otherKeys() {
					continue // anybody could have written it
				}
				entry(accounts, Window{region, r.slot})[server].add(r, c)
			}
		}
	}
	o.Silent, o.Outdated = silent.IDs(), differing.Count() > q.ring.Threshold
	for _, w := range slices.SortedFunc(maps.Keys(q.sent), compareWindows) {
		q.settle(&o, w, entry(accounts, w))
	}
	return o
}

func compareWindows(a, b Window) int {
	return cmp.Or(cmp.Compare(a.Slot, b.Slot), cmp.Compare(a.Region, b.Region))
}

func (a *account) add(r refusal, c claim) {
	if a.byReason == nil {
		a.byReason, a.meters = map[string]int{}, map[string][]byte{}
	}
	a.total += c.count
	a.byReason[r.reason] += c.count
	a.meters[r.reason] = append(a.meters[r.reason], c.meters...)
}

// settle adds one window to the outcome. It compares numbers and not meters, as a
// notice need not list them: honest servers read the same readings in the same order.
func (q *Inquiry) settle(o *Outcome, w Window, said *[mpc.MaxServers + 1]account) {
	s, sent := q.ring.Schedule, q.sent[w]
	open := slices.Max(sent[:]) - vouched(s, func(server int) int {
		if !q.regions[w.Region][server].answered {
			return 0
		}
		return max(0, sent[server]-said[server].total)
	})
	refused := min(open, vouched(s, func(server int) int { return said[server].total }))
	if o.Unconfirmed += open - refused; open > refused && slices.ContainsFunc(said[:], func(a account) bool { return a.total > 0 }) {
		o.Doubted = append(o.Doubted, w)
	}
	var reasons []string
	for _, a := range said {
		reasons = slices.AppendSeq(reasons, maps.Keys(a.byReason))
	}
	slices.Sort(reasons)
	for _, reason := range slices.Compact(reasons) {
		if n := min(refused, vouched(s, func(server int) int { return said[server].byReason[reason] })); n > 0 {
			o.Refused, refused = append(o.Refused, Refusal{w, reason, n, q.example(said, reason)}), refused-n
		}
	}
	if refused > 0 {
		o.Refused = append(o.Refused, Refusal{w, "", refused, -1})
	}
}

// example returns the lowest meter that more than τ servers list under a reason, or −1.
func (q *Inquiry) example(said *[mpc.MaxServers + 1]account, reason string) int {
	votes, lowest := map[uint32]schemas.Servers{}, -1
	for server, a := range said {
		for _, meter := range indexes(a.meters[reason]) {
			if votes[meter] |= schemas.ServersOf(server); votes[meter].Count() > q.ring.Threshold && (lowest < 0 || int(meter) < lowest) {
				lowest = int(meter)
			}
		}
	}
	return lowest
}

func indexes(column []byte) (meters []uint32) {
	for ; len(column) >= sharing.IndexSize; column = column[sharing.IndexSize:] {
		meters = append(meters, binary.LittleEndian.Uint32(column))
	}
	return meters
}
