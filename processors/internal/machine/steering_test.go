package machine_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// In these tests server 1 alters few messages or none. It steers the others by
// what it says in the control log, and when.

func TestAMeterThatSkipsAServerDoesNotLeaveTheOtherAloneWithACheat(t *testing.T) {
	s := newScene(t, setting{v2: true, minGroup: 5}, 6)
	s.send(slot0, meters(0, 5))
	s.send(slot0, meters(5, 6), 1, 2) // these two have all meters, and close at once
	s.run(2 * timeout)
	s.wantRow("S1", "6015 Wh, 6 meters, ok, 6 of 6")
	if named := said[*schemas.Roster](s.world)[0].Servers; named != s.everyServer() {
		t.Errorf("servers %v pick the roster", named.IDs())
	}
}

func TestOneOfFourServersCannotShutTheOthersOutOfASlot(t *testing.T) {
	s := newScene(t, setting{v2: true, servers: 4}, 3, 2, 3, 4)
	s.store(s.Topics.Control(), castFor(setting{v2: true, servers: 4, minGroup: 2}).signed(terms.Server(1), keys.ForControl, slot0, &schemas.Roster{Servers: 3}))
	s.run(hop)
	s.sendRound(meters(0, 3))
	s.wantRow("S1", "3003 Wh, 3 meters, ok, 3 of 3")
}

func TestHalfOfTheServersMakeNoRosterBesideOneThatTheyCannotRead(t *testing.T) {
	s := newScene(t, setting{v2: true, servers: 4}, 3, 3, 4)
	s.store(s.Topics.Control(), castFor(setting{v2: true, servers: 4, minGroup: 2}).signed(terms.Server(1), keys.ForControl, slot0, &schemas.Roster{Servers: 3}))
	s.sendRound(meters(0, 3))
	s.wantNothing(slot0)
}

func TestAStaleVerdictGetsNoHonestServerNamed(t *testing.T) {
	s := newScene(t, setting{v2: true, servers: 4, minGroup: 2}, 4)
	s.send(slot0, append(meters(0, 3), reading{meter: 3, generation: 1, lies: true}))
	// In the first attempt only server 2 reaches its verdict. Server 1 seconds it
	// in the attempt that leaves it out, when server 2 alone has begun.
	var verdict *letter
	s.intercept(func(l *letter) fate {
		switch {
		case is[*schemas.Verdict](l) && (verdict == nil || !slices.Contains(s.attempts(0), schemas.ServersOf(2, 3, 4))):
			if first := len(s.attempts(0)) == 1; first && l.from == 2 {
				verdict = l
				s.post(&letter{topic: l.topic, from: 1, slot: slot0, body: &schemas.Failure{Attempt: 1}})
				return passes
			}
			return dropped
		case l.from == 1 && l.to > 0 && verdict != nil:
			return spoil(l)
		}
		return passes
	})
	s.until("an attempt without server 1", func() bool { return slices.Contains(s.attempts(0), schemas.ServersOf(2, 3, 4)) })
	s.instance(3).pausedUntil, s.instance(4).pausedUntil = s.now.Add(3*hop), s.now.Add(3*hop)
	s.run(2 * hop)
	verdict.from = 1
	s.post(verdict)
	s.run(time.Minute)
	s.wantSum(slot0, meters(0, 3))
	for _, failure := range said[*schemas.Failure](s.world) {
		if live := s.attempts(0)[failure.Attempt-1]; !live.Has(1) {
			t.Errorf("a check failed among the honest servers %v", live.IDs())
		}
	}
}

func TestACheatGainsNothingByWaitingForARestart(t *testing.T) {
	s := newScene(t, setting{v2: true, algorithm: "naa", minGroup: 2}, 3)
	var result *letter
	s.intercept(func(l *letter) fate {
		switch {
		case l.from == 1 && is[*schemas.Result](l):
			result = l
			return dropped
		case l.from == 1 && is[*schemas.Ready](l):
			return dropped
		case l.from == 1 && l.shares() != nil:
			return shift(l.shares(), 0, 1)
		}
		return passes
	})
	s.send(slot0, meters(0, 3))
	s.until("every Result", func() bool { return result != nil && len(said[*schemas.Result](s.world)) == 2 })
	s.restart(3, nil)
	s.post(result)
	s.play(time.Minute)
	if got := s.imports("S1"); len(got) != 1 || got[0].Status != market.Disputed {
		t.Errorf("published %+v, want a dispute", got)
	}
}

func TestAServerThatRestartsDuringALongPauseIsNotLeftOut(t *testing.T) {
	s := newScene(t, setting{v2: true, minGroup: 2}, 3)
	s.intercept(func(l *letter) fate { return dropIf(l.from == 1 && is[*schemas.Done](l)) })
	s.send(slot0, meters(0, 3))
	for len(s.attempts(0)) < 13 {
		s.run(30 * time.Second)
	}
	for range 12 {
		s.restart(3, nil)
		s.run(30 * time.Second)
	}
	if live := s.attempts(0); len(live) == 13 || slices.Min(live) != s.everyServer() {
		t.Errorf("the attempts had the servers %b", live)
	}
}

// leaveAccountsWithThree has server 1 fail all attempts of the first round but
// that of servers 1, 2 and 3, and then all those that it is in.
func leaveAccountsWithThree(t *testing.T, c setting, version int64) scene {
	s := newScene(t, c, 6)
	s.intercept(func(l *letter) fate {
		if l.from != 1 || l.to == 0 {
			return passes
		}
		if live := s.attempts(0); len(s.attempts(1)) == 0 && live[len(live)-1] == schemas.ServersOf(1, 2, 3) {
			return passes
		}
		return spoil(l)
	})
	s.send(slot0, corrected(version, 0, meters(0, 1)))
	s.sendRound(meters(1, 3))
	s.run(time.Minute)
	if live := s.attempts(0); live[len(live)-1] != schemas.ServersOf(1, 2, 3) {
		t.Fatalf("the first round had the attempts %b", live)
	}
	return s
}

func TestACheatCannotHaveAccountsRepairedUnchecked(t *testing.T) {
	for _, version := range []int64{0, sharing.Legacy} {
		s := leaveAccountsWithThree(t, setting{v2: true, servers: 4, minGroup: 5}, version)
		s.sendRound(meters(3, 4))
		s.run(time.Minute)
		live := s.attempts(1)
		if len(live) < 3 || slices.ContainsFunc(live, func(servers schemas.Servers) bool { return servers&7 != 7 }) {
			t.Errorf("with a reading of version %d, the late round had the attempts %b", version, live)
		}
	}
}

func TestAStrictDeploymentRepairsNoAccountUnchecked(t *testing.T) {
	s := newScene(t, setting{v2: true, servers: 4, minGroup: 5, strict: true}, 6, 1, 2, 3)
	s.sendRound(meters(0, 3))
	s.kill(s.instance(3))
	testkit.Must(s.launch(4, launch{}))
	s.sendRound(meters(3, 6))
	s.run(time.Minute)
	s.wantRow("S1", "0 Wh, 0 meters, withheld, 3 of 6")
	testkit.Must(s.launch(3, launch{}))
	s.run(time.Minute)
	s.wantRow("S1", "6015 Wh, 6 meters, ok, 6 of 6")
}

// A meter's bare shares can be one reading to some servers and another to others.
// Here server 1 only says so of a valid one, which the others cannot tell apart.
func TestALegacyReadingThatFailsAfterItsVerdictEndsTheAttempt(t *testing.T) {
	s := newScene(t, setting{v2: true, minGroup: 2}, 3)
	s.intercept(func(l *letter) fate { return dropIf(l.from == 1 && is[*schemas.Result](l)) })
	s.send(slot0, meters(0, 2))
	s.sendRow(2, sharing.Legacy, []mpc.Element{7, 1})
	s.until("the first attempt's results", func() bool { return len(said[*schemas.Result](s.world)) == 2 })
	s.instance(1).BendOnReading(slot0, 2)
	s.run(3 * timeout)
	if len(s.attempts(0)) < 2 || slices.ContainsFunc(said[*schemas.Result](s.world), func(r *schemas.Result) bool { return r.Attempt == 2 }) {
		t.Errorf("of the attempts %b, the second went on", s.attempts(0))
	}
}

func TestJunkMessagesKeepNoAttemptAlive(t *testing.T) {
	s := newScene(t, setting{v2: true, servers: 4, minGroup: 2}, 3)
	latest := map[int]*letter{}
	s.intercept(func(l *letter) fate {
		if l.from != 1 || l.to == 0 {
			return passes
		}
		latest[l.to] = l
		return dropped
	})
	s.send(slot0, meters(0, 3))
	for range 30 {
		s.run(timeout / 2)
		for _, l := range latest {
			l.sealed.Sequence += 1000
			s.post(l)
		}
	}
	s.wantSum(slot0, meters(0, 3))
}

func TestAFloodOfMessagesCrowdsOutOnlyItsSender(t *testing.T) {
	w := newWorld(setting{v2: true}, 1)
	w.memory = 1
	in := testkit.Must(w.launch(2, launch{}))
	defer w.killAll()
	message := func(from, attempt int) {
		h := schemas.Sealed{Kind: schemas.KindRound, Receiver: terms.Server(2), Slot: slot0, Attempt: append(make([]byte, 31), byte(attempt))}
		w.store(w.Topics.Rounds(2), testkit.Must(w.server(from).Seal(h, make([]byte, 900<<10))))
		w.run(hop)
		clear(in.rounds.records)
	}
	for attempt := range 80 {
		message(1, attempt)
	}
	if message(3, 0); in.refused[refusals.Oversized] != 7 {
		t.Errorf("refused %v, want the last 7 of server 1", in.refused)
	}
}

func TestOneServerCannotHaveRoundsWithoutEnd(t *testing.T) {
	s := newScene(t, setting{v2: true, servers: 4}, 3, 2, 3, 4)
	s.sendRound(meters(0, 3))
	rounds := func() int {
		return slices.MaxFunc(said[*schemas.Roster](s.world), func(a, b *schemas.Roster) int { return a.Round - b.Round }).Round
	}
	for range 3 * grace / time.Second {
		s.say(1, slot0, &schemas.Inventory{Round: rounds() + 1})
		s.run(time.Second)
	}
	if got := rounds(); got < 2 || got > 3 {
		t.Errorf("%d further rounds in three grace periods", got)
	}
}

func TestAServerWhoseResultDiffersIsNamed(t *testing.T) {
	s := newScene(t, setting{v2: true, servers: 4, minGroup: 2}, 3)
	s.intercept(func(l *letter) fate {
		if result, ok := l.body.(*schemas.Result); ok && l.from == 1 {
			result.Held = !result.Held
			return changed
		}
		return passes
	})
	for i := range 4 {
		s.send(slotAt(i), meters(0, 3))
	}
	s.run(5 * time.Minute)
	for i := range 4 {
		s.wantSum(slotAt(i), meters(0, 3))
	}
	s.wantNamed(1, 1)
}

func TestOneProposalUnderOtherTermsHoldsNoRemainderUp(t *testing.T) {
	c := setting{v2: true, minGroup: 5, remainder: true}
	s := newScene(t, c, 3)
	s.store(s.Topics.Control(), castFor(setting{v2: true, remainder: true}).signed(terms.Server(1), keys.ForControl, c.slot(-8), &schemas.Roster{Servers: 3}))
	s.send(c.slot(0), meters(0, 3))
	s.send(c.slot(1), meters(0, 3))
	s.run(2 * time.Hour)
	if got := s.sinks[0].ledger.FlushRemainders(); len(got) == 0 || got[0].Import.Wh != 6006 {
		t.Errorf("the remainders are %+v, want one of 6006 Wh", got)
	}
}

// Server 1 begins a further round once server 2 has voted for expiry, and then votes
// too. That round never gets a roster, and the window is kept until its remainder.
// With 512 such a server would take no more shares, and so never reach the remainder.
func TestARoundThatExpiryCutsShortTakesNoRoom(t *testing.T) {
	c := setting{v2: true, servers: 4, remainder: true, lateLimit: time.Minute}
	s, slot := newScene(t, c, 3, 2, 3, 4), c.slot(38) // of today
	s.send(slot, meters(0, 3))
	s.intercept(func(l *letter) fate { return dropIf(l.from != 2 && is[*schemas.Expiry](l)) })
	s.run(time.Minute)
	s.until("the vote", func() bool { return len(said[*schemas.Expiry](s.world)) > 0 })
	s.instance(4).pausedUntil = s.now.Add(time.Second)
	s.post(&letter{topic: s.Topics.Control(), from: 1, slot: slot, body: &schemas.Inventory{Round: 1}})
	s.until("two answers", func() bool { return len(said[*schemas.Inventory](s.world)) == 6 })
	s.post(&letter{topic: s.Topics.Control(), from: 1, slot: slot, body: &schemas.Expiry{Rounds: 1}})
	s.run(time.Minute)
	s.restart(2, nil)
	s.run(time.Second)
	for _, in := range s.instances {
		if closed, awaited := in.Load(); closed+awaited > 0 || !strings.Contains(in.Status()[0].Why, "final") {
			t.Errorf("server %d has %d windows closed and %d awaited: %+v", in.id, closed, awaited, in.Status())
		}
	}
}
