package machine

import (
	"slices"

	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// output seals to each recipient this server's shares of its cells, and no others.
func (m *Machine) output(u *run) error {
	t, id := u.window.terms, u.attempt.id[:]
	if m.Audit != nil {
		audit := m.Audit.ID()
		id = slices.Concat(audit[:], id)
	}
	for _, recipient := range t.Parties {
		suppliers := t.Cells(recipient, m.name)
		if len(suppliers) == 0 || t.Members[recipient].Relay && m.Audit == nil {
			continue
		}
		out := &schemas.Output{Revision: u.round.revision, Servers: u.attempt.live, Terms: t.Digest, CountsOpened: u.result.countsOpened}
		for _, supplier := range suppliers {
			for _, cells := range u.result.cells {
				cell := cells[supplier-1]
				out.Withheld = append(out.Withheld, byte(one(cell.Withheld)))
				out.Shares = mpc.AppendElements(out.Shares, []mpc.Element{cell.Wh, cell.Meters})
			}
		}
		h := schemas.Sealed{Kind: schemas.KindOutput, Receiver: recipient, Slot: u.window.slot, Attempt: id}
		if err := m.send(&m.effects.Records, m.topics.Outputs(recipient), h, schemas.Encode(out)); err != nil {
			return err
		}
	}
	u.result = result{}
	return nil
}
