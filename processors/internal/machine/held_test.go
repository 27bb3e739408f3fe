package machine_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/processors/internal/machine"
	"github.com/gridveil/gridveil/schemas"
)

func eachAlgorithm(t *testing.T, test func(*testing.T, setting)) {
	for _, algorithm := range []string{"niaa", "naa", "ncaa"} {
		t.Run(algorithm, func(t *testing.T) { test(t, setting{v2: true, algorithm: algorithm, minGroup: 5}) })
	}
}

// of moves readings to a supplier.
func of(supplier uint8, readings []reading) []reading {
	for i := range readings {
		readings[i].input[0].Supplier = supplier
	}
	return readings
}

// corrected returns the readings in a further version, each so many Wh higher.
func corrected(version, by int64, readings []reading) []reading {
	for i := range readings {
		readings[i].version, readings[i].input[0].Wh = version, uint64(int64(readings[i].input[0].Wh)+by)
	}
	return readings
}

// sendRound sends readings, and waits until their round is over.
func (s scene) sendRound(readings ...[]reading) {
	s.send(slot0, slices.Concat(readings...))
	s.mark(slot0)
	s.run(2 * grace)
}

// wantRow checks the TSO's latest import for a supplier in slot0.
func (s scene) wantRow(supplier, want string) {
	s.Helper()
	got := "no row"
	for _, row := range s.sinks[0].rows {
		if row.Slot == slot0 && row.Region == "A" && row.Supplier == supplier {
			got = fmt.Sprintf("%d Wh, %d meters, %s, %d of %d", row.Import.Wh, row.Import.Meters, row.Import.Status, row.MetersCounted, row.MetersExpected)
			got += map[bool]string{true: ", final"}[row.Final] + map[bool]string{false: ", unverified"}[row.Verified]
		}
	}
	if got != want {
		s.Fatalf("%s has %s, want %s\n%s", supplier, got, want, s.describe())
	}
	s.wantInvariants()
}

func TestLateReadingsCountOnceTheirCellHasEnoughInWhateverBatches(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, c setting) {
		s := newScene(t, c, 30)
		s.sendRound(meters(0, 10), of(2, meters(10, 20)))
		s.wantRow("S1", "10045 Wh, 10 meters, partial, 20 of 30")
		s.sendRound(meters(20, 23), of(2, meters(23, 25)))
		s.wantRow("*", "20190 Wh, 20 meters, partial, 25 of 30")
		s.sendRound(meters(25, 27), of(2, meters(27, 30)))
		s.wantRow("S1", "15159 Wh, 15 meters, ok, 30 of 30")
		s.wantRow("*", "30435 Wh, 30 meters, ok, 30 of 30")
		s.run(2 * time.Hour)
		s.wantRow("*", "30435 Wh, 30 meters, ok, 30 of 30, final")
	})
}

func TestAWithheldCellIsPublishedOnceLateReadingsFillIt(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, c setting) {
		s := newScene(t, c, 5)
		s.sendRound(meters(0, 4))
		s.wantRow("S1", "0 Wh, 0 meters, withheld, 4 of 5")
		s.sendRound(corrected(1, 100, meters(0, 2))) // they join the held readings, and add to no count
		s.wantRow("S1", "0 Wh, 0 meters, withheld, 4 of 5")
		s.sendRound(meters(4, 5))
		s.wantRow("S1", "5210 Wh, 5 meters, ok, 5 of 5")
	})
}

func TestATotalThatLacksAHeldReadingIsNotOK(t *testing.T) {
	s := newScene(t, setting{v2: true, minGroup: 5}, 100)
	s.sendRound(meters(0, 99))
	s.wantRow("*", "103851 Wh, 99 meters, ok, 99 of 100")
	s.sendRound(meters(99, 100))
	s.wantRow("*", "103851 Wh, 99 meters, partial, 100 of 100")
}

func TestAWithheldExportLeavesTheImportTotalWhole(t *testing.T) {
	s, readings := newScene(t, setting{v2: true, minGroup: 5}, 5), meters(0, 5)
	readings[0].input[1] = readings[0].input[0]
	s.sendRound(readings)
	s.wantRow("*", "5010 Wh, 5 meters, ok, 5 of 5")
}

func TestCorrectionsShowOnceEnoughMetersHaveChanged(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, c setting) {
		s := newScene(t, c, 12)
		s.sendRound(meters(0, 12))
		const first = "12066 Wh, 12 meters, ok, 12 of 12"
		s.sendRound(corrected(1, -100, meters(0, 1)), corrected(1, 0, meters(1, 12))) // the whole file again, with one change
		s.wantRow("S1", first)
		s.sendRound(corrected(2, -200, meters(0, 4))) // a meter counts once, however often it is corrected
		s.wantRow("S1", first)
		s.sendRound(of(2, corrected(3, -200, meters(4, 5)))) // no correction moves a meter
		s.wantRow("S1", first)
		s.restart(2, nil)
		s.sendRound(corrected(2, -200, meters(4, 5))) // that barred its version alone
		s.wantRow("S1", "11066 Wh, 12 meters, ok, 12 of 12")
		s.sendRound(corrected(1, -100, meters(0, 5))) // a replay undoes nothing
		s.sendRound(corrected(4, 7, meters(5, 10)))
		s.wantRow("S1", "11101 Wh, 12 meters, ok, 12 of 12")
	})
}

func TestACorrectionCountsWhicheverServersHoldTheOldAndTheNewShare(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, c setting) {
		s := newScene(t, c, 5)
		s.send(slot0, meters(0, 5), 1, 2)
		s.mark(slot0)
		s.run(grace)
		s.send(slot0, corrected(1, 10, meters(0, 5)), 2, 3)
		s.run(2 * grace)
		s.wantRow("S1", "5060 Wh, 5 meters, ok, 5 of 5")
	})
}

func TestLateRoundsWaitForEnoughServersToHideTheCounts(t *testing.T) {
	s := newScene(t, setting{v2: true, minGroup: 5}, 10, 1, 2)
	s.sendRound(meters(0, 5))
	s.sendRound(meters(5, 10))
	s.wantRow("S1", "5010 Wh, 5 meters, partial, 5 of 10, unverified")
	testkit.Must(s.launch(3, launch{}))
	s.run(3 * grace)
	s.wantRow("S1", "10045 Wh, 10 meters, ok, 10 of 10, unverified")
}

func TestAReadingInTheOldFormatCountsUnverifiedAndTakesNoCorrection(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, c setting) {
		s := newScene(t, c, 7)
		s.send(slot0, corrected(sharing.Legacy, 0, meters(0, 3)))
		s.send(slot0, corrected(sharing.Legacy, 0, meters(6, 7)), 1, 2) // it cannot be repaired
		s.sendRound(meters(3, 6))
		s.wantRow("S1", "6015 Wh, 6 meters, partial, 6 of 7, unverified")
		s.sendRound(corrected(1, 10, meters(0, 6)))
		s.wantRow("S1", "6015 Wh, 6 meters, partial, 6 of 7, unverified")
		s.wantNotices(1, "bad_reading 3")
	})
}

// wantNotices checks all that a server has written to the notices topic.
func (s scene) wantNotices(id int, want ...string) {
	s.Helper()
	var got []string
	for _, r := range s.topic(s.Topics.Notices()).records {
		if signed := testkit.Must(schemas.DecodeAs[*schemas.Signed](r.Value)); signed.Signer == s.server(id).Party {
			notice := testkit.Must(schemas.DecodeAs[*schemas.Notice](signed.Body))
			got = append(got, fmt.Sprint(notice.Reason, " ", notice.Count))
		}
	}
	if !slices.Equal(got, want) {
		s.Errorf("server %d gave the notices %q, want %q", id, got, want)
	}
}

func TestEachReadingThatCannotCountHasItsTrueReason(t *testing.T) {
	s := newScene(t, setting{v2: true}, 6)
	s.sendRound(meters(0, 6))
	s.restart(1, nil)
	s.send(slot0, slices.Concat(meters(0, 4), corrected(0, 1, meters(4, 6))))
	s.store(s.Topics.Shares(1), s.sealed(gateway, schemas.KindAsk, 1, slot0, nil))
	s.run(hop)
	s.wantNotices(1, "conflicting 2", " 0")
	s.wantRefused(1, counts{refusals.Replayed: 4, refusals.Conflicting: 2})
	s.run(2 * time.Hour)
	s.send(slot0, corrected(1, 1, meters(0, 3)))
	s.run(hop)
	s.wantNotices(1, "conflicting 2", " 0", "too_late 3")
	s.wantRow("S1", "6015 Wh, 6 meters, ok, 6 of 6, final")
}

func TestASmallSupplierIsSettledByRemaindersThatShowNoSlot(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, c setting) {
		c.remainder, c.lateLimit = true, time.Second
		s := newScene(t, c, 2)
		// Two slots of one day, and then two of the next.
		for i := range 4 {
			s.send(c.slot(i), meters(0, 2))
			s.run(time.Duration(i%2) * time.Minute)
		}
		s.wantInvariants()
		var paid [][2]int64
		for _, i := range []int{1, 3} {
			rounds := testkit.Must(s.judgeAccounts())[c.slot(i)].rounds
			paid = append(paid, rounds[len(rounds)-1].paid[0])
		}
		if want := [][2]int64{{}, {4 * 2001, 8}}; !slices.Equal(paid, want) {
			t.Errorf("the remainders are %v, want %v", paid, want)
		}
		if slices.ContainsFunc(s.sinks[0].rows, func(row market.Aggregate) bool { return row.Import.Wh != 0 }) {
			t.Error("a slot shows the two households")
		}
		if kept := s.instance(1).Status(); len(kept) != 1 {
			t.Errorf("a server keeps %+v, and needs only the last window", kept)
		}
	})
}

func TestLateRoundsThatWaitForAServerHoldUpNoLaterSlot(t *testing.T) {
	if testing.Short() {
		t.Skip("its thousand rounds run on one goroutine, and take the race detector long")
	}
	const slots = machine.MaxClosedWindows + 3
	s := newScene(t, setting{v2: true}, 3, 1)
	s.killAll()
	s.trusting, s.absent = true, schemas.ServersOf(3)
	testkit.Must(s.launch(1, launch{}))
	testkit.Must(s.launch(2, launch{}))
	for i := range slots - 1 {
		s.send(slotAt(-i), meters(0, 2))
		s.mark(slotAt(-i))
	}
	s.run(grace)
	for i := range slots - 1 {
		s.send(slotAt(-i), meters(2, 3))
	}
	s.run(2*grace + 5*timeout)
	s.send(slotAt(1), meters(0, 3))
	s.run(timeout)
	s.wantSum(slotAt(1), meters(0, 3))

	s.wantSum(slot0, meters(0, 2))
	testkit.Must(s.launch(3, launch{}))
	s.run(3 * grace)
	for i := range slots - 1 {
		s.wantSum(slotAt(-i), meters(0, 3))
	}
}
