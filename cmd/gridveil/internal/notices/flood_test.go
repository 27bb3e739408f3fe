package notices

import (
	"encoding/binary"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/gridveil/gridveil/deployment"
	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/internal/testkit/testmarket"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// listing returns a server's signed notice, with the meters from 0 on.
func listing(m *testmarket.Market, server int, slot market.Slot, n schemas.Notice, meters int) *schemas.Signed {
	for meter := range uint32(meters) {
		n.Meters = binary.LittleEndian.AppendUint32(n.Meters, meter)
	}
	return testkit.Must(m.Ring(terms.Server(server)).Sign(keys.ForNotices, 0, slot, &n))
}

func TestOneServerFillsNoWatchAndHidesNoMeter(t *testing.T) {
	m := testmarket.New("niaa", 3, 1).Under(deployment.Protocol{})
	s, w := m.Ring(testmarket.Producer).Schedule, &Watch{polls: map[Window]*poll{}}
	say := func(server int, slot market.Slot, meters int) {
		if n, ok := parse(schemas.Encode(listing(m, server, slot, schemas.Notice{Offset: -1, Reason: refusals.BadReading, Count: meters}, meters))); ok {
			w.take(s, n)
		}
	}
	const spent = maxOwed - 2*refusals.MaxNamed
	w.owed[3] = spent
	for _, slot := range []market.Slot{math.MinInt64, -1, 0, 1, market.MaxSlot, math.MaxInt64} {
		say(3, slot, refusals.MaxNamed)
	}
	if len(w.polls) != 2 || len(w.polls[Window{Slot: -1}].votes) >= refusals.MaxNamed {
		t.Errorf("%d polls are held", len(w.polls))
	}
	say(1, testmarket.Noon, 2)
	say(3, testmarket.Noon, 1)
	say(2, testmarket.Noon, 2)
	if len(w.found.Meters) != 2 || w.owed[1] != 0 {
		t.Errorf("found %+v, and the servers owe %v", w.found, w.owed)
	}
	if w.forget(time.Now().Add(time.Second)); len(w.polls) != 0 || w.owed[3] != spent {
		t.Errorf("%d polls are left, and the servers owe %v", len(w.polls), w.owed)
	}
}

func TestAnInquiryKeepsLittleOfOneRecord(t *testing.T) {
	m := testmarket.New("niaa", 3, 1).Under(deployment.Protocol{})
	s, x := m.Ring(testmarket.Producer).Schedule, exchange{records: [][2]int64{{0, 1}}, sent: 10}
	for i := range 4 * maxClaims {
		signed := listing(m, 3, testmarket.Noon, schemas.Notice{Reason: fmt.Sprint("reason ", i), Count: math.MaxInt32}, refusals.MaxNamed)
		signed.KeyID[0] ^= byte(i % 2)
		n, _ := parse(schemas.Encode(signed))
		x.take(s, n)
	}
	listed := 0
	for _, c := range x.refusals {
		listed += len(indexes(c.meters))
	}
	if len(x.refusals) != maxClaims+1 || listed != 2*10 {
		t.Errorf("%d refusals are held, with %d meters", len(x.refusals), listed)
	}
}
