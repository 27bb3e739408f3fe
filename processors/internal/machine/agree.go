package machine

import (
	"crypto/sha256"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// agree takes the open round towards its roster.
func (m *Machine) agree(w *window, r *round) error {
	if m.Ring.Lacks(w.slot) {
		return m.offerToStandIn(w, r)
	}
	defer m.spill(&r.mine)
	if !r.holders.Has(m.self) {
		if r.offered == nil && m.closes(w, r) {
			if err := m.closeRound(w, r); err != nil {
				return err
			}
		}
		if r.offered == nil || !m.toSay(w, statement{"holding", r.number, 0}) {
			return nil
		}
		return m.say(w.slot, r.offered)
	}
	if err := m.giveDetail(w, r); err != nil {
		return err
	}
	if m.stranded(w, r) {
		m.rest(r)
		return m.voteToStrand(w, r)
	}
	named := r.detailed(r.holders)
	if (r.holders|m.countedOn(w, r)).Count() < m.needs(w, r) || named.Count() <= m.Ring.Threshold {
		m.rest(r)
		return nil
	}
	complete := named == r.holders && m.expected&^named == 0
	return m.propose(w, r, complete, &schemas.Roster{Round: r.number, Servers: named, Digest: r.digestOf(named)})
}

// needs returns how many servers a round needs. Under protocol 2 those after the
// first must be able to multiply, where the deployment has that many: opened
// counts would show the suppliers of a few late meters. With strict, all must.
func (m *Machine) needs(w *window, r *round) int {
	if w.v2 && (r.number > 0 || m.Ring.Strict) && m.canCheck(m.all()) {
		return 2*m.Ring.Threshold + 1
	}
	return m.Ring.Live
}

// canCheck reports whether so many servers can multiply, and so check each other.
func (m *Machine) canCheck(servers schemas.Servers) bool { return servers.Count() > 2*m.Ring.Threshold }

// closeRound prepares a holding of all this server's shares that the window takes.
func (m *Machine) closeRound(w *window, r *round) error {
	where := w.leftSpans.union(w.spans)
	if len(w.leftSpans) > 0 {
		m.free(&w.live)
	}
	if r.mine, w.live = w.live, nil; r.mine == nil {
		r.mine = w.newCollection(r, m.view(w))
		if _, err := m.gather(w, r.mine, where, w.takes); err != nil {
			return err
		}
	}
	if r.number > 0 && r.holders == 0 && r.mine.meters.count == 0 {
		// The late shares have expired or their meters were revoked.
		m.free(&r.mine)
		if w.fresh, w.spans, w.offerAgain, w.correctedTo = (meterSet{}), nil, false, 0; w.v2 {
			w.left, w.leftSpans, w.more = meterSet{}, nil, false
		}
		return nil
	}
	readTo := max(m.position, w.readTo)
	if !w.v2 {
		r.offered = &schemas.Holding{
			Round: r.number, Incarnation: m.incarnation, Cut: readTo, Roll: m.roll.Next(),
			Spans: where.encode(), Blocks: r.mine.encodeBlocks(false, &r.mine.meters),
		}
		return nil
	}
	record := &schemas.Inventory{Round: r.number, Incarnation: m.incarnation, Cut: readTo, Roll: m.roll.Next(), Spans: where.encode(), Expected: m.view(w).Count}
	r.mine.describe(record)
	// A peer whose holding came before the late limit may have taken more readings since.
	limit := m.lateLimit(w)
	over := r.number > 0 && m.watermark.After(limit) && (r.holders == 0 || !r.begun.Before(limit))
	record.Last = !record.More && (m.Ring.LateLimit == 0 || over)
	r.offered = record
	return nil
}

// adopt makes this server stand by its holding in the log, which may be that of
// an earlier incarnation.
func (m *Machine) adopt(w *window, r *round, h *holding) {
	if r.offered == nil || sha256.Sum256(schemas.Encode(r.offered)) != h.digest || h.more {
		m.free(&r.mine)
	}
	m.free(&w.live)
	r.offered, w.offerAgain = nil, false
	w.readTo, w.left, w.leftSpans, w.more = max(w.readTo, h.readTo), h.meters, h.spans, h.more
	w.fresh, w.spans = w.fresh.without(&h.meters), w.spans.from(w.readTo)
	if w.arrived = m.watermark; len(w.spans) == 0 {
		w.fresh = meterSet{}
	}
}

// settle works out what a round leaves of this server's shares for a later one:
// under protocol 1 at its roster, and under protocol 2 once it is finished.
func (m *Machine) settle(w *window, r *round, ros *roster, at Record) {
	h := r.holdings[m.self]
	if w.v2 && h != nil && !h.versions.plain() || r.verdict != nil && r.verdict.invalid.count > 0 {
		w.left = w.left.where(func(meter uint32) bool { return h == nil || w.takes(meter, h.versions.of(meter)) })
	} else if !w.v2 || h != nil {
		w.left = w.left.without(&w.counted)
	}
	if ros.servers.Has(m.self) {
		tooFew := w.left
		if !w.v2 {
			tooFew = w.left.without(&ros.meters)
		}
		m.refuse(refusals.TooFew, tooFew.count-w.tooFew, market.Party{})
		w.tooFew = tooFew.count
	}
	// A server that missed a roster, or the attempt that deferred a meter, may
	// have the share that was lacking.
	missed := !ros.servers.Has(m.self) || r.verdict != nil && r.verdict.deferred.count > 0 && !r.last().live.Has(m.self)
	// What it passed over gets its turn, as long as rounds get anywhere.
	decided := r.verdict != nil && ros.meters.count+r.verdict.invalid.count+r.verdict.unchanged.count > 0
	more := w.more && (missed || r.newShares || decided)
	if w.offerAgain = w.left.count > 0 && missed || more; w.left.count == 0 && !w.more {
		w.leftSpans = nil
	}
	if w.fresh = w.fresh.without(&w.counted); w.fresh.count == 0 && w.correctedTo <= w.readTo {
		w.spans = nil
	}
	w.arrived, w.settledAt = m.stored(at), m.stored(at)
}
