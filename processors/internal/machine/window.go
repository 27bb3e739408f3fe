package machine

import (
	"maps"
	"slices"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// A window is one slot of the region. It goes through rounds: the first counts
// the meters that were on time, and each further one late meters and corrections.
type window struct {
	slot  market.Slot
	terms *terms.Terms
	v2    bool // it runs protocol 2

	// What the control log says, the same on every server.
	rounds    []*round // all have a roster but the last
	revisions int
	counted   meterSet // by any roster; under protocol 2, by any finished round
	first     int64    // offset of its first control record, or -1
	agreed    time.Time
	settledAt time.Time                 // when the latest round ended
	readBy    [mpc.MaxServers + 1]int64 // how far each server's holdings have covered its shares
	votes     schemas.Servers           // for expiry
	final     bool                      // it has expired, and is kept for a remainder or an audit
	swept     bool                      // a remainder has taken over its accounts

	foreignRosters schemas.Servers // have proposed a roster under other terms
	foreignLast    schemas.Servers // have given their last holding under other terms
	contested      bool            // it may have one, of which we cannot read every proposal
	foreign        bool            // it has a roster under other terms than ours

	// What the control log says of this server's latest holding.
	readTo     int64    // it covers the shares before this offset
	left       meterSet // its meters that no round has decided
	leftSpans  spans
	more       bool // those spans have sharings that it passed over
	offerAgain bool // the next round may count some of what is left
	tooFew     int  // how many of the meters were counted as refused

	// Shares that are in no holding yet.
	fresh       meterSet
	correctedTo int64 // the offset after the last correction among them
	spans       spans
	arrived     time.Time   // of the first, on the watermark
	live        *collection // their values, in the first round, while memory lasts
	marks       map[market.Party]bool
	unadmitted  bool // the spans hold shares that the roll did not admit
	due         bool // it must report, shares or none
	repeats     repeats

	said      map[statement]time.Time
	shrunk    time.Time // when its sets were last packed
	alarm     alarm
	census    census
	dirty     bool
	gone      bool
	suspended bool // in an audit, before its turn and after it
	finding   schemas.Finding
}

// A round is one roster and the attempts to compute over it.
type round struct {
	number    int
	holdings  [mpc.MaxServers + 1]*holding // by server
	holders   schemas.Servers
	newShares bool      // one of the holdings has shares that were in none before
	begun     time.Time // when the broker stored the first holding
	backed    time.Time // when it stored the one that made τ+1, so that one is honest
	lastNews  time.Time // when a holding, a detail or an offer to join last came
	rested    time.Time // when it was last found unable to go on

	offered schemas.Record // this machine's holding, while it is not yet seen in the log
	mine    *collection    // the shares behind this server's holding
	fault   fault          // why they cannot be read again

	ballot    *ballot         // for the roster, and then for each next attempt
	proposers schemas.Servers // of the roster

	roster    *roster
	revision  int
	live      int // servers that an attempt needs
	attempts  []*attempt
	ready     [mpc.MaxServers + 1]*schemas.Ready // for the next attempt
	standIns  map[int]standIn                    // by server, the last offer under a later key
	run       *run
	abandoned *attempt // the one that this incarnation gave up without waiting
	finished  bool

	// Under protocol 2 only.
	countsOpened bool            // by any attempt
	sweepers     schemas.Servers // have proposed it as a remainder
	verdicts     *ballot
	verdict      *verdict
	outcome      *outcome
	accounts     *accounts     // after the round; nil if nothing is held
	replaced     *collection   // the sharings that its corrections replace
	forgone      []market.Slot // in an audit, the windows whose accounts the remainder went without
	copies       [2]bundles    // that peers have given this server, of the new and the replaced
	sweep        []market.Slot // makes it a remainder over these windows
}

// open returns the round that has no roster yet.
func (w *window) open() *round { return w.rounds[len(w.rounds)-1] }

// settled returns the rounds that have one.
func (w *window) settled() []*round { return w.rounds[:len(w.rounds)-1] }

// collecting reports whether the window still takes shares for its first holding.
func (w *window) collecting(self int) bool {
	return len(w.rounds) == 1 && w.open().offered == nil && !w.open().holders.Has(self)
}

// waiting reports whether this server has shares that call for a further round.
func (w *window) waiting() bool { return w.fresh.count > 0 || w.correctedTo > w.readTo || w.offerAgain }

// computing reports whether a roster still lacks its outputs.
func (w *window) computing() bool {
	for _, r := range w.settled() {
		if !r.finished {
			return true
		}
	}
	return false
}

// window returns the slot's window. A new one is kept only once it is touched.
func (m *Machine) window(slot market.Slot) *window {
	if w := m.windows[slot]; w != nil {
		return w
	}
	t := m.Ring.At(slot)
	return &window{slot: slot, terms: t, v2: t.Protocol.Version > 1, rounds: []*round{{}}, first: -1, suspended: m.Audit != nil}
}

// touch keeps w and has the next Step advance it.
func (m *Machine) touch(w *window) {
	if w.dirty || w.gone {
		return
	}
	w.dirty, m.windows[w.slot] = true, w
	m.dirty = append(m.dirty, w)
	m.recount(w)
}

// advance is the life of a window. Each step looks at what the log holds and
// says what is missing, so a crash between any two loses nothing.
func (m *Machine) advance(w *window) error {
	defer m.recount(w)
	if w.gone || w.suspended {
		return nil
	}
	if !m.serves(w.slot) { // it only follows the log
		m.shrink(w)
		return nil
	}
	if w.foreign && m.Audit == nil {
		return m.voteToForget(w)
	}
	if err := m.judgeRepeats(w, false); err != nil {
		return err
	}
	// Under protocol 2 each round builds on the accounts that the last one left.
	if m.Audit == nil && !w.final && (!w.v2 || !w.computing()) {
		// Close and agree. A crash before the holding is stored means collecting
		// again; after it, the holding says where to find the same shares.
		if err := m.agree(w, w.open()); err != nil {
			return err
		}
	}
	for _, r := range w.settled() {
		// Attempt and output. A crash loses the attempt's randomness, so the next
		// incarnation asks for a new attempt on the same roster.
		if err := m.pursue(w, r); err != nil {
			return err
		}
		if w.v2 && !r.finished {
			break
		}
	}
	if m.Audit != nil {
		return m.concludeAudit(w)
	}
	if m.shrink(w); m.Ring.Lacks(w.slot) {
		return nil
	}
	return m.voteToExpire(w)
}

// shrink packs what an idle window remembers, which it may have to for days.
func (m *Machine) shrink(w *window) {
	if len(w.rounds) == 1 || w.computing() {
		return
	}
	// A dormant round can still get late shares, and each unpacks the sets again.
	if r := w.open(); (r.holders != 0 || w.waiting()) && (!m.dormant(r) || !m.reached(w.shrunk.Add(idleFor*m.Timeout))) {
		return
	}
	w.shrunk = m.now
	sets := []*meterSet{&w.left, &w.counted}
	for _, r := range w.settled() {
		if r.verdict != nil {
			sets = append(sets, &r.roster.meters, &r.roster.versions.legacy, &r.verdict.invalid, &r.verdict.unchanged, &r.verdict.deferred)
			sets = slices.AppendSeq(sets, maps.Values(r.roster.groups))
		}
	}
	shrink(sets)
}

// drop frees a window.
func (m *Machine) drop(w *window) {
	for _, r := range w.rounds {
		m.release(r)
	}
	m.free(&w.live)
	w.gone = true
	m.recount(w)
	delete(m.windows, w.slot)
}

// release ends a round's computation and frees its shares.
func (m *Machine) release(r *round) {
	m.stop(r.run)
	m.free(&r.mine)
	m.free(&r.replaced)
}

// A census counts windows by what they need from the machine.
type census struct {
	open     int // collecting, on other grounds than a peer's word
	closed   int // on the way to an output
	inMemory int // closed, with shares in memory that it will free
	awaited  int // a peer has given its holding and we have not
}

func (m *Machine) recount(w *window) {
	var now census
	if r := w.open(); !w.gone && !w.foreign && !w.suspended && m.serves(w.slot) {
		// A round that expiry has cut short never ends, and may be kept for a month.
		given, begun := !w.final && (r.offered != nil || r.holders.Has(m.self)), !w.final && r.holders != 0
		active := func(r *round) bool { return !r.finished && !m.dormant(r) }
		now = census{
			open:     one(w.collecting(m.self) && (len(w.spans) > 0 || w.due)),
			closed:   one(given && m.Audit == nil && !m.dormant(r) || slices.ContainsFunc(w.settled(), active)),
			inMemory: one(slices.ContainsFunc(w.rounds, func(r *round) bool { return r.mine != nil })),
			awaited:  one(!given && begun && !m.Ring.Lacks(w.slot)),
		}
	}
	m.census.open += now.open - w.census.open
	m.census.closed += now.closed - w.census.closed
	m.census.inMemory += now.inMemory - w.census.inMemory
	m.census.awaited += now.awaited - w.census.awaited
	w.census = now
}

func one(b bool) int {
	if b {
		return 1
	}
	return 0
}

// openDueWindows opens a window for each slot that has ended, so that a silent
// region still reports.
func (m *Machine) openDueWindows() {
	for m.due != 0 && m.census.open+m.census.closed < maxClosedWindows {
		if m.due = m.history.expired.firstFree(m.due); m.due >= market.MaxSlot {
			return // a checkpoint lists every slot that is left
		}
		if next := m.Ring.Nearest(m.due); next > m.due {
			m.due = next
			continue
		} else if next < m.due {
			return
		}
		if !m.readUpTo(m.end(m.due)) {
			return
		}
		w := m.window(m.due)
		w.due = true
		m.touch(w)
		m.due = m.due.Add(m.Ring.Length)
	}
}

func (m *Machine) end(slot market.Slot) time.Time { return slot.Add(m.Ring.Length).Time() }

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
