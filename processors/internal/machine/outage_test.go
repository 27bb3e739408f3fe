package machine_test

import (
	"testing"
	"time"

	"github.com/gridveil/gridveil/internal/testkit"
)

// outage has a late round wait for some servers until long past the late limit.
// Meanwhile a further reading reaches just τ+1 servers, and must count in the end.
func outage(t *testing.T, down, holders []int) {
	s := newScene(t, setting{v2: true, algorithm: "naa"}, 4)
	s.sendRound(meters(0, 2))
	for _, id := range down {
		s.kill(s.instance(id))
	}
	s.sendRound(meters(2, 3))
	s.send(slot0, meters(3, 4), holders...)
	s.run(3 * time.Hour)
	for _, id := range down {
		testkit.Must(s.launch(id, launch{}))
	}
	s.run(3 * grace)
	s.wantRow("S1", "4006 Wh, 4 meters, ok, 4 of 4, final")
}

func TestNoVoteForExpiryOvertakesAReadingThatWaitedOutAnOutage(t *testing.T) {
	outage(t, []int{3}, []int{1, 3})
	outage(t, []int{3}, []int{2, 3})
}

func TestARoundThatBeganBeforeTheLateLimitIsNotTheLast(t *testing.T) {
	outage(t, []int{2, 3}, []int{1, 3})
}
