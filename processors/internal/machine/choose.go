package machine

import (
	"maps"
	"slices"
	"time"

	"github.com/gridveil/gridveil/schemas"
)

// choose returns the servers of the next attempt, among those that are ready.
// It rests on the control log alone, so honest servers propose the same.
//
// Under protocol 2, once an attempt has failed or two have stalled, attempts
// leave out τ servers in turn, as far as 2τ+1 remain. With 3τ+1 servers one such
// attempt has no cheat.
func (m *Machine) choose(w *window, r *round, ready, empty schemas.Servers) (live schemas.Servers, ok bool) {
	if !w.v2 {
		return ready, m.feasible(w, r, ready, empty)
	}
	usable := ready
	// A legacy share cannot be copied, so a server without it costs it its place in
	// this round. That is avoided, but not at the price of the checks.
	if holders, needed := r.legacyHolders(); needed {
		if holders &= ready &^ empty; r.verdict != nil || m.canCheck(holders) && m.permits(w, r, holders, empty, true) {
			usable = holders
		}
	}
	candidates := []schemas.Servers{usable}
	if spare := min(m.Ring.Threshold, usable.Count()-2*m.Ring.Threshold-1); spare > 0 && (len(r.attempts) > 1 || r.failed()) {
		var fewer []schemas.Servers
		for some := range m.all() {
			if some&^usable == 0 && some.Count() == usable.Count()-spare {
				fewer = append(fewer, some)
			}
		}
		// Windows start at different places, so that their failures single out a cheat.
		first := (int(w.slot)/int(m.Ring.Length/time.Second) + m.Region) % len(fewer)
		candidates = slices.Concat(fewer[first:], fewer[:first], candidates)
	}
	candidates = slices.DeleteFunc(candidates, func(live schemas.Servers) bool {
		return !m.feasible(w, r, live, empty) || !m.permits(w, r, live, empty, m.leavesOut(r, live, ready))
	})
	if len(candidates) == 0 {
		return 0, false
	}
	return slices.MinFunc(candidates, func(a, b schemas.Servers) int { return r.tried(a) - r.tried(b) }), true
}

// leavesOut reports whether an attempt does without a ready server by choice, and
// not for an outage. Where too few are ready to check anything, no choice loses a check.
//
// Nor is there a choice once a verdict has let in legacy shares, and all their holders
// take part: no other server can ever join. A cheat gains nothing by that. An attempt
// defers each legacy share that one of its servers lacks, so the holders include all
// servers of the attempt that reached the verdict, which was itself permitted.
func (m *Machine) leavesOut(r *round, live, ready schemas.Servers) bool {
	if live == ready || !m.canCheck(ready) {
		return false
	}
	holders, needed := r.legacyHolders()
	return !needed || r.verdict == nil || live != holders
}

// legacyHolders returns the servers that can bring the roster's legacy shares:
// all of them, once the verdict is fixed.
func (r *round) legacyHolders() (servers schemas.Servers, needed bool) {
	servers = r.roster.servers
	for holders := range r.roster.groups.within(&r.roster.versions.legacy) {
		if needed = true; r.verdict != nil {
			servers &= holders
		}
	}
	return servers, needed
}

// permits reports whether an attempt by these servers is safe. One that has a
// step which nobody can check is for outages only. A cheat must not bring it
// about, so after a failed check, to leave out a server that is ready, or in a
// strict deployment, it needs the operator's word that the others are absent. That
// includes a server's earlier holder, since any server can disown a key.
func (m *Machine) permits(w *window, r *round, live, empty schemas.Servers, leavesOut bool) bool {
	standIns := r.offeredKeys()
	held, _ := m.startsFrom(w, r, empty, standIns)
	lacking := m.makingUpNumber(r, standIns.servers()&live) // for want of whose shares a step is unchecked
	unchecked := lacking != 0 || !m.canCheck(live)
	for _, a := range held {
		openers := a.openers(w, empty, standIns) & live
		if !m.canHandOn(a, openers, live) {
			return false
		}
		if m.canCheck(a.holders) && !m.canCheck(openers) {
			unchecked, lacking = true, lacking|a.holders&^openers
		}
	}
	if m.Audit != nil { // it needs no word for those that take part
		return m.auditHasShares(w, r, empty) && (!unchecked || m.mayGoUnchecked(w, m.all()&^live, leavesOut))
	}
	return !unchecked || m.mayGoUnchecked(w, lacking|m.all()&^live, leavesOut)
}

// makingUpNumber returns an attempt's stand-ins, if too few others picked its meters.
// An audit takes the meters as they are.
func (m *Machine) makingUpNumber(r *round, standIns schemas.Servers) schemas.Servers {
	if m.Audit != nil || !m.pickedByFew(r, standIns) {
		return 0
	}
	return standIns
}

// canHandOn reports whether the live servers that can open some accounts may give them to the rest.
func (m *Machine) canHandOn(a *accounts, openers, live schemas.Servers) bool {
	// With τ > 1 one cheat could disown an earlier key, so that another can bend its repair.
	holders := a.holders & live
	disowned := m.Ring.Threshold > 1 && m.canCheck(holders) && !m.canCheck(openers) && holders&^openers&^m.Absent != 0
	return openers.Count() > m.Ring.Threshold && !disowned
}

// auditHasShares reports whether τ+1 of an audit's servers hold each sharing of a
// round. Those outside the attempt give copies.
func (m *Machine) auditHasShares(w *window, r *round, empty schemas.Servers) bool {
	for _, l := range m.layersOf(w, r, r.roster, empty) {
		if !l.groups.coveredBy(m.expected, m.Ring.Threshold) {
			return false
		}
	}
	return true
}

// mayGoUnchecked reports whether a window may take an unchecked step for want of some servers.
func (m *Machine) mayGoUnchecked(w *window, missing schemas.Servers, leavesOut bool) bool {
	return !leavesOut && !m.wary(w) || missing&^m.Absent == 0
}

// wary reports whether a window takes no unchecked step without the operator's word.
func (m *Machine) wary(w *window) bool {
	return m.Ring.Strict || slices.ContainsFunc(w.rounds, (*round).failed)
}

func (r *round) failed() bool {
	return slices.ContainsFunc(r.attempts, func(a *attempt) bool { return a.failed })
}

func (r *round) tried(live schemas.Servers) (times int) {
	for _, a := range r.attempts {
		times += one(a.live == live)
	}
	return times
}

// Cheats returns the servers that the failed checks of the unexpired windows
// prove to have deviated. Each failed attempt had a cheat among its servers, so
// they are those in every set of τ or fewer that meets all of these attempts.
// Rounds that rest on unchecked shares prove nothing: a meter can make them fail.
func (m *Machine) Cheats() (failures int, named schemas.Servers) {
	failed := map[schemas.Servers]bool{}
	for w := range maps.Values(m.windows) {
		for _, r := range w.settled() {
			for _, a := range r.attempts {
				if failures += one(a.failed); a.failed && m.restsOnChecks(w, r) {
					failed[a.live] = true
				}
			}
		}
	}
	named, explained := m.all(), false
	for cheats := range m.all() + 1 {
		explains := cheats.Count() <= m.Ring.Threshold
		for live := range failed {
			explains = explains && live&cheats != 0
		}
		if explains {
			named, explained = named&cheats, true
		}
	}
	if !explained {
		return failures, 0
	}
	return failures, named
}

func (m *Machine) restsOnChecks(w *window, r *round) bool {
	_, verified := m.inherited(w, r)
	return verified && r.roster.versions.legacy.count == 0 && m.checkedThroughout(r)
}

func (m *Machine) checkedThroughout(r *round) bool {
	return !slices.ContainsFunc(r.attempts, func(a *attempt) bool { return !m.canCheck(a.live) })
}
