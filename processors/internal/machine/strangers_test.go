package machine_test

import (
	"testing"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// renamed returns copies of a record in the names of parties that are no members,
// with its own key ids and with those that a lookup of such a party gives.
func renamed(value []byte) (copies [][]byte) {
	for _, name := range []string{"0", "4", "99", "01", "x"} {
		for _, role := range []market.Role{market.Server, market.Producer} {
			switch record, _ := schemas.Decode(value); r := record.(type) {
			case *schemas.Signed:
				r.Signer = market.Party{Role: role, Name: name}
				copies = append(copies, schemas.Encode(r))
				r.KeyID = [8]byte{}
				copies = append(copies, schemas.Encode(r))
			case *schemas.Sealed:
				r.Sender = market.Party{Role: role, Name: name}
				copies = append(copies, schemas.Encode(r))
				clear(r.KeyIDs[:8])
				copies = append(copies, schemas.Encode(r))
			}
		}
	}
	return copies
}

func TestARecordInAStrangersNameIsRefusedOnEveryTopic(t *testing.T) {
	for _, v2 := range []bool{false, true} {
		s := newScene(t, setting{v2: v2, minGroup: 2}, 4)
		s.send(slot0, meters(0, 3))
		s.mark(slot0)
		s.run(time.Second)
		s.wantRefused(1, counts{})
		written := 0
		for _, name := range []string{s.Topics.Control(), s.Topics.Rounds(1), s.Topics.Enrolments(), s.Topics.Shares(1), s.Topics.Outputs(tso)} {
			for _, r := range s.topic(name).records {
				for _, value := range renamed(r.Value) {
					if s.store(name, value); name != s.Topics.Outputs(tso) {
						written++
					}
				}
			}
		}
		s.run(time.Second)
		s.wantRefused(1, counts{refusals.Stranger: written})
		s.restart(1, nil)
		s.send(slotAt(1), meters(0, 4))
		s.run(time.Second)
		s.wantSum(slot0, meters(0, 3))
		s.wantSum(slotAt(1), meters(0, 4))
	}
}
