package machine_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/schemas"
)

var proposals = []schemas.Record{&schemas.Roster{}, &schemas.Attempt{}, &schemas.Verdict{}}

// alterStatements puts the statements of one type through change, on their way into the control log.
func (s scene) alterStatements(kind schemas.Record, change func(server int, value []byte) []byte) {
	s.tamper = func(topic string, value []byte) []byte {
		signed, err := schemas.DecodeAs[*schemas.Signed](value)
		if err != nil || topic != s.Topics.Control() || schemas.Schema(testkit.Must(schemas.Decode(signed.Body))) != schemas.Schema(kind) {
			return value
		}
		return change(terms.ServerID(signed.Signer), value)
	}
}

func TestOnlyAPeersFirstProposalAfterTheDecisionGoesUnchecked(t *testing.T) {
	for _, kind := range proposals {
		t.Run(fmt.Sprintf("%T", kind), func(t *testing.T) {
			s := newScene(t, setting{v2: true, minGroup: 2}, 4)
			var proposal []byte
			s.alterStatements(kind, func(server int, value []byte) []byte {
				if server == 3 {
					return nil
				}
				body := testkit.Must(schemas.Decode(testkit.Must(schemas.DecodeAs[*schemas.Signed](value)).Body))
				proposal = s.signed(terms.Server(3), keys.ForControl, slot0, body)
				return value
			})
			s.send(slot0, meters(0, 3))
			s.mark(slot0)
			s.run(time.Second)
			s.wantSum(slot0, meters(0, 3))
			s.tamper = nil
			rows := len(s.sinks[0].rows)
			for _, step := range []struct {
				value        []byte
				peer, signer counts
			}{
				{flipped(proposal, -1), counts{}, counts{refusals.Forged: 1}},
				{flipped(proposal, -1), counts{refusals.Forged: 1}, counts{refusals.Forged: 1}},
				{proposal, counts{refusals.Replayed: 1}, counts{}},
			} {
				s.store(s.Topics.Control(), step.value)
				s.run(time.Second)
				s.wantRefused(1, step.peer)
				s.wantRefused(3, step.signer)
			}
			if len(s.sinks[0].rows) != rows {
				t.Errorf("the proposals gave %d further rows", len(s.sinks[0].rows)-rows)
			}
			s.wantInvariants()
		})
	}
}

func TestAForgedProposalCarriesNoBallot(t *testing.T) {
	for _, kind := range proposals {
		t.Run(fmt.Sprintf("%T", kind), func(t *testing.T) {
			s := newScene(t, setting{v2: true, minGroup: 2}, 4)
			s.alterStatements(kind, func(server int, value []byte) []byte {
				if server != 1 {
					return flipped(value, -1)
				}
				return value
			})
			s.send(slot0, meters(0, 3))
			s.mark(slot0)
			s.run(time.Second)
			s.wantNothing(slot0)
			s.wantRefused(1, counts{refusals.Forged: 2})
		})
	}
}
