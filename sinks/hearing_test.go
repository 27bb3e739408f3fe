package sinks

import (
	"math"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/internal/testkit/testmarket"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

func TestAHearingNamesTheServerBehindEachFindingAndKeepsLittleOfIt(t *testing.T) {
	m, scope := testmarket.WithRecipients(3, 1, 1, 1), market.Audit{Name: "edges"}
	cfg := Config{Deployment: m.Deployment, Secret: m.Secrets[testmarket.TSO], Kafka: []kgo.Opt{kgo.ClientID("unused")}}
	h := testkit.Must(testkit.Must(newExamination(cfg, scope)).newHearing(nil))
	long := strings.Repeat("x", 10_000)
	for i, finding := range []schemas.Finding{{Revisions: math.MaxInt32}, {Fault: long, Detail: long}} {
		envelope := schemas.Sealed{Kind: schemas.KindFinding, Receiver: testmarket.TSO, Slot: testmarket.Slot(i), Attempt: h.id[:]}
		value := m.Seal(terms.Server(3), envelope, schemas.Encode(&finding)).Value
		h.hear(&kgo.Record{Value: value})
		for _, name := range []string{"0", "03", "2", "99", "9223372036854775807"} {
			forged := testkit.Must(schemas.DecodeAs[*schemas.Sealed](value))
			forged.Sender.Name = name
			h.hear(&kgo.Record{Value: schemas.Encode(forged)})
		}
	}
	h.judge()
	h.report.sort()
	if d := h.report.Differences; len(d) != 2 || !strings.Contains(d[0].Detail, "servers [3]") || !strings.Contains(d[1].Detail, "server 3") {
		t.Errorf("got %s", h.report)
	}
	if kept := h.findings[windowID{testmarket.Slot(1), "A"}][3]; len(kept.Fault)+len(kept.Detail) > 1000 {
		t.Error("the whole text is kept")
	}
}
