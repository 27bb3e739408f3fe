package machine

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"slices"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// Signatures would be most of a replay's work. So a server vouches for those that
// it has checked, a stretch at a time, and a replay that finds the same bytes
// checks the voucher in their place. All else is checked as ever.

const (
	// A stretch is vouched for with the next statement once it weighs this much,
	vouchWeight = 48 << 10
	// and is given up if the server has nothing to say for this long.
	maxStretchWeight  = 8 << 20
	maxStretchOffsets = 1 << 15
	// maxWaitingWeight is how far a replay reads ahead for a voucher.
	maxWaitingWeight = 3 * maxStretchWeight
)

// weight is about the memory that a record takes while it waits.
func weight(r Record) int { return len(r.Value) + 160 }

// vouchable reports whether a statement is under our terms and a server's key that they list.
// Their digest covers that key, so no other file can make the same bytes a forgery.
func (m *Machine) vouchable(signed *schemas.Signed) bool {
	t := m.Ring.At(signed.Slot)
	member, listed := t.Members[signed.Signer]
	return listed && signed.Signer.Role == market.Server && signed.Terms == t.Digest && signed.KeyID == member.KeyID
}

// A stretch is control records whose signatures hold.
type stretch struct {
	from    int64
	checked []byte // a bit for each offset
	digest  hash.Hash
	weight  int
}

func (s *stretch) add(r Record) {
	if s.digest == nil || r.Offset < s.from || r.Offset-s.from >= maxStretchOffsets || s.weight >= maxStretchWeight {
		*s = stretch{from: r.Offset, digest: sha256.New()}
	}
	at := int(r.Offset - s.from)
	s.checked = append(s.checked, make([]byte, max(0, at/8+1-len(s.checked)))...)
	s.checked[at/8] |= 1 << (at % 8)
	s.digest.Write(binary.LittleEndian.AppendUint32(nil, uint32(len(r.Value))))
	s.digest.Write(r.Value)
	s.weight += weight(r)
}

// vouching is a machine's state on both sides of its vouchers.
type vouching struct {
	stretch stretch // checked, and not yet vouched for
	every   int     // the weight at which it is

	waiting []Record // in the replay, for a voucher
	weight  int      // of those
}

// vouch puts a voucher on one of the Step's statements, if one is due.
func (m *Machine) vouch() (err error) {
	s := &m.vouching.stretch
	if m.Audit != nil || s.weight < m.vouching.every {
		return nil
	}
	for _, list := range [][]Record{m.effects.Records, m.effects.Afterwards} {
		if at := slices.IndexFunc(list, func(r Record) bool { return r.Topic == m.topics.Control() && r.Note == nil }); at >= 0 {
			list[at].Note, err = m.signNote(&schemas.Voucher{From: s.from, Checked: s.checked, Digest: [32]byte(s.digest.Sum(nil))})
			*s = stretch{}
			return err
		}
	}
	return nil
}

// replay holds a record back until a voucher comes for it, or is not to be expected.
func (m *Machine) replay(r Record) {
	v := &m.vouching
	// The copy frees the rest of the fetch, which a peer may have filled with headers.
	v.waiting, v.weight = append(v.waiting, Record{Value: bytes.Clone(r.Value), Offset: r.Offset, Time: r.Time}), v.weight+weight(r)
	// A retired key may have been stolen since, and a former holder's word is not ours.
	if voucher, ok := written[*schemas.Voucher](m.author(), forNotes, r.Note, m.now); ok {
		m.redeem(voucher)
	}
	for v.weight > maxWaitingWeight {
		m.hearWaiting(false)
	}
}

// redeem hears the waiting records up to the end of a voucher's stretch.
func (m *Machine) redeem(voucher *schemas.Voucher) {
	v := &m.vouching
	if voucher.From < v.waiting[0].Offset {
		return // it is a copy, a second instance's, or begins before the replay
	}
	covers := func(r Record) bool {
		at := r.Offset - voucher.From
		return at >= 0 && at/8 < int64(len(voucher.Checked)) && voucher.Checked[at/8]>>(at%8)&1 != 0
	}
	var found stretch
	n := 0
	for i, r := range v.waiting {
		if (r.Offset-voucher.From)/8 >= int64(len(voucher.Checked)) {
			break
		}
		if covers(r) {
			found.add(r)
			n = i + 1
		}
	}
	// If the stretch has begun again, its digest leaves the first records out.
	same := n > 0 && found.from == voucher.From && [32]byte(found.digest.Sum(nil)) == voucher.Digest
	for range n {
		m.hearWaiting(same && covers(v.waiting[0]))
	}
	if same {
		v.stretch = stretch{} // a further voucher for earlier records would come too late
	}
}

func (m *Machine) hearWaiting(vouched bool) {
	v := &m.vouching
	r := v.waiting[0]
	v.waiting[0], v.waiting, v.weight = Record{}, v.waiting[1:], v.weight-weight(r)
	m.control(r, vouched)
}
