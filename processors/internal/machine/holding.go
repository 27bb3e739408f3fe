package machine

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// A holding is what one server has stated that it holds: in a schemas.Holding
// under protocol 1, and in a schemas.Inventory under protocol 2.
type holding struct {
	v2           bool
	round        int
	digest       [32]byte // of the whole statement
	incarnation  [16]byte
	readTo, roll int64 // in the shares and the enrolments
	spans        spans
	meters       meterSet
	digests      map[int]blockDigest
	ids          map[int][]byte // by block, where a Detail gave them

	// Under protocol 2 only.
	versions   versions
	expected   int
	more, last bool
	overlaps   map[int]map[int]blockDigest // by peer and block
}

// A blockDigest covers some of a block's meters and their sharing ids.
// Protocol 1 uses its first half.
type blockDigest [32]byte

const (
	maxBlocks = market.MaxMeters / blockSize
	// These limits keep an Inventory, and a Verdict on its meters alone, within
	// a record. What is beyond them waits for the next round.
	maxInventoryBlocks = 2304
	maxVersionRuns     = 16384
)

func digestSize(v2 bool) int {
	if v2 {
		return 32
	}
	return 16
}

func digestBlock(v2 bool, meters *bitmap, ids []byte) (digest blockDigest) {
	h := sha256.New()
	h.Write(meters.appendTo(nil))
	h.Write(ids)
	copy(digest[:digestSize(v2)], h.Sum(nil))
	return digest
}

// appendIDs appends the sharing ids of some meters in block n, in their order.
func (c *collection) appendIDs(dst []byte, n int, meters *bitmap) []byte {
	for _, i := range meters.all() {
		p := &c.pages[n]
		dst = append(dst, p.ids[int(p.at[i])*c.idSize:][:c.idSize]...)
	}
	return dst
}

// encodeBlocks returns the blocks field of a holding of some of c's meters.
func (c *collection) encodeBlocks(v2 bool, held *meterSet) (b []byte) {
	var ids []byte
	for n := range held.size() {
		if meters := held.block(n); meters != &noMeters {
			ids = c.appendIDs(ids[:0], n, meters)
			digest := digestBlock(v2, meters, ids)
			b = append(meters.appendTo(binary.LittleEndian.AppendUint16(b, uint16(n))), digest[:digestSize(v2)]...)
		}
	}
	return b
}

// describe fills in the fields of an Inventory that say what c has.
func (c *collection) describe(record *schemas.Inventory) {
	var held meterSet
	var v versions
	for n, blocks := 0, 0; n < len(c.pages) && blocks < maxInventoryBlocks && len(v.runs) <= maxVersionRuns-blockSize; n++ {
		meters := c.meters.block(n)
		held.addBlock(n, *meters)
		if blocks += one(meters != &noMeters); len(v.runs) > 0 || len(c.pages[n].versions) > 0 {
			for _, i := range meters.all() {
				v.set(uint32(n*blockSize+i), c.version(uint32(n*blockSize+i)))
			}
		}
	}
	record.Blocks, record.Legacy, record.Versions = c.encodeBlocks(true, &held), v.legacy.pack(), v.encodeRuns()
	record.More = c.more || held.count < c.meters.count
}

// encodeDetail returns the blocks field of a Detail.
func (c *collection) encodeDetail(blocks []int) (b []byte) {
	for _, n := range blocks {
		b = c.appendIDs(binary.LittleEndian.AppendUint16(b, uint16(n)), n, c.meters.block(n))
	}
	return b
}

// describes reports whether c has exactly the sharings of h.
func (h *holding) describes(c *collection) bool {
	var ids []byte
	for n, digest := range h.digests {
		if ids = c.appendIDs(ids[:0], n, c.meters.block(n)); digestBlock(h.v2, c.meters.block(n), ids) != digest {
			return false
		}
	}
	return c.meters.count == h.meters.count
}

// sameBlock reports whether two holdings have the same sharings in block n. The
// digests alone do not show it: a server can copy a peer's beside another bitmap.
func (h *holding) sameBlock(other *holding, n int) bool {
	return h.digests[n] == other.digests[n] && *h.meters.block(n) == *other.meters.block(n)
}

// decodeHolding reads either record of a holding. body is its encoding.
func decodeHolding(record schemas.Record, body []byte) (_ *holding, ok bool) {
	h := &holding{digest: sha256.Sum256(body), digests: map[int]blockDigest{}, ids: map[int][]byte{}}
	var where, blocks []byte
	switch r := record.(type) {
	case *schemas.Holding:
		h.round, h.incarnation, h.readTo, h.roll, where, blocks, ok = r.Round, r.Incarnation, r.Cut, r.Roll, r.Spans, r.Blocks, true
	case *schemas.Inventory:
		h.round, h.incarnation, h.readTo, h.roll, where, blocks = r.Round, r.Incarnation, r.Cut, r.Roll, r.Spans, r.Blocks
		h.v2, h.expected, h.more, h.last, h.overlaps = true, r.Expected, r.More, r.Last, map[int]map[int]blockDigest{}
		h.versions, ok = decodeVersions(r.Legacy, r.Versions)
		ok = ok && r.Expected <= market.MaxMeters
	}
	entry := 2 + bitmapBytes + digestSize(h.v2)
	if !ok || len(blocks)%entry != 0 {
		return nil, false
	}
	if h.spans, ok = decodeSpans(where); !ok || len(h.spans) > maxSpans {
		return nil, false
	}
	for b := blocks; len(b) > 0; b = b[entry:] {
		n, meters := int(binary.LittleEndian.Uint16(b)), readBitmap(b[2:])
		if n < h.meters.size() || n >= maxBlocks || meters == noMeters {
			return nil, false
		}
		var digest blockDigest
		copy(digest[:], b[2+bitmapBytes:entry])
		h.meters.addBlock(n, meters)
		h.digests[n] = digest
	}
	return h, true
}

// addDetail takes the ids in a Detail, if all of them match their digests.
func (h *holding) addDetail(b []byte, idSize int) bool {
	added := map[int][]byte{}
	for len(b) >= 2 {
		n := int(binary.LittleEndian.Uint16(b))
		meters := h.meters.block(n)
		size := idSize * meters.count()
		if size == 0 || len(b) < 2+size || digestBlock(h.v2, meters, b[2:2+size]) != h.digests[n] {
			return false
		}
		added[n], b = b[2:2+size], b[2+size:]
	}
	if len(b) != 0 {
		return false
	}
	maps.Copy(h.ids, added)
	return true
}
