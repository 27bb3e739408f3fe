package ledger

import (
	"bytes"
	"container/list"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// A message is an opened record.
type message struct {
	kind    schemas.Kind
	offset  int64
	arrived time.Time
	digest  [32]byte // of the contents
	attempt [32]byte // with kind and sender, it names the message within its window

	sender   int // a server; 0 for what a recipient sent
	unbacked bool
	queued   *list.Element // while it is unbacked

	header  header // of an output or a remainder
	remarks remarks
	shares  []mpc.Element // nil if it has the wrong shape

	revisions int               // of a final
	without   int               // of a ruling
	row       *market.Aggregate // relayed
	remainder *market.Remainder // relayed
}

// A header is what an output says of its attempt. The zero value says nothing.
type header struct {
	revision int
	live     schemas.Servers
}

// Remarks are all else that an output says in the clear, which is the same from
// every honest server. Protocol 1 has the first two only.
type remarks struct {
	withheld     string
	countsOpened bool

	pending               string
	expected, counted     int
	verified, final, held bool
}

func (r remarks) isWithheld(figure int) bool { return r.withheld != "" && r.withheld[figure] == 1 }

func (r remarks) pendingFor(figure int) int64 {
	if r.pending == "" {
		return 0
	}
	return int64(binary.LittleEndian.Uint16([]byte(r.pending[2*figure : 2*figure+2])))
}

// relayed reports whether the recipient takes a slot from the TSO.
func (l *Ledger) relayed(start market.Slot) bool {
	return l.audit == nil && l.ring.At(start).Members[l.ring.Party].Relay
}

func (l *Ledger) take(r Record, h *schemas.Sealed) (refusal string) {
	plain, err := l.ring.Open(h)
	if err != nil {
		return refusals.Of(err)
	}
	relayed := l.relayed(h.Slot)
	fromServer := h.Sender.Role == market.Server && !relayed
	fromSelf := h.Sender == l.ring.Party && !relayed && l.audit == nil
	hasShares := h.Kind == schemas.KindOutput || h.Kind == schemas.KindRemainder
	m := &message{kind: h.Kind, offset: r.Offset, arrived: r.Time, digest: sha256.Sum256(plain), sender: terms.ServerID(h.Sender)}
	switch {
	case hasShares && fromServer:
		refusal = l.readOutput(m, h, plain)
	case h.Kind == schemas.KindFinal && fromServer:
		refusal = l.readFinal(m, h, plain)
	case h.Kind == schemas.KindRuling && fromSelf:
		refusal = l.readRuling(m, h, plain)
	case h.Kind == schemas.KindTimeout && fromSelf:
		refusal = l.readTimeout(m, h)
	case h.Kind == schemas.KindRelay && h.Sender.Role == market.TSO && relayed:
		refusal = l.readRelay(m, h, plain)
	default:
		return refusals.Invalid
	}
	if refusal != "" {
		return refusal
	}
	if refusal = l.keep(r, h.Slot, m); refusal == "" && hasShares && m.shares == nil {
		return refusals.Invalid // and kept all the same, as a wrong share
	}
	return refusal
}

// figures returns how many the recipient has in a window.
func (l *Ledger) figures(h *schemas.Sealed) int {
	return 2 * len(l.ring.At(h.Slot).Cells(l.ring.Party, l.ring.Regions[h.Region]))
}

func (l *Ledger) readOutput(m *message, h *schemas.Sealed, plain []byte) (refusal string) {
	t, figures := l.ring.At(h.Slot), l.figures(h)
	id, ours := bytes.CutPrefix(h.Attempt, l.audit)
	if !ours || len(id) != len(m.attempt) || figures == 0 {
		return refusals.Invalid
	}
	m.attempt = [32]byte(id)
	out, protocol := decodeOutput(plain)
	switch {
	case out != nil && out.Terms != t.Digest:
		return refusals.Mismatch
	case h.Kind == schemas.KindRemainder && t.Protocol.Remainder == "":
		return refusals.Invalid
	case protocol != t.Protocol.Version:
		return ""
	}
	if out.Servers.Has(m.sender) && out.Servers>>l.ring.Servers == 0 && (h.Kind == schemas.KindOutput || out.Revision == 0) {
		m.header = header{out.Revision, out.Servers}
	}
	shares := make([]mpc.Element, 2*figures)
	if len(out.Withheld) == figures && slices.Max(out.Withheld) <= 1 && (len(out.Pending) == 0 || len(out.Pending) == 2*figures) &&
		max(out.Expected, out.Counted) <= market.MaxMeters && mpc.ReadElements(shares, out.Shares) == nil {
		m.shares, m.remarks = shares, remarks{
			string(out.Withheld), out.CountsOpened, string(out.Pending), out.Expected, out.Counted, out.Verified, out.Final, out.Held,
		}
	}
	return ""
}

// decodeOutput reads the output of either protocol. Protocol 0 stands for neither.
func decodeOutput(plain []byte) (_ *schemas.Release, protocol int) {
	switch decoded, _ := schemas.Decode(plain); out := decoded.(type) {
	case *schemas.Release:
		return out, 2
	case *schemas.Output:
		return &schemas.Release{
			Revision: out.Revision, Servers: out.Servers, Terms: out.Terms,
			CountsOpened: out.CountsOpened, Withheld: out.Withheld, Shares: out.Shares,
		}, 1
	}
	return nil, 0
}

func (l *Ledger) readFinal(m *message, h *schemas.Sealed, plain []byte) (refusal string) {
	final, err := schemas.DecodeAs[*schemas.Final](plain)
	if err != nil || !bytes.Equal(h.Attempt, l.audit) || l.figures(h) == 0 {
		return refusals.Invalid
	}
	if l.ring.At(h.Slot).Protocol.Version < 2 {
		return refusals.Mismatch
	}
	// Named by its contents, it is backed once τ+1 servers say the same.
	m.revisions, m.attempt = final.Revisions, m.digest
	return ""
}

func (l *Ledger) readRuling(m *message, h *schemas.Sealed, plain []byte) (refusal string) {
	ruling, err := schemas.DecodeAs[*schemas.Ruling](plain)
	if err != nil || ruling.Without < 1 || ruling.Without > l.ring.Servers {
		return refusals.Invalid
	}
	// Its random salt tells a ruling that was made again from one that was copied.
	m.without, m.attempt = ruling.Without, sha256.Sum256(h.Sealed)
	return ""
}
