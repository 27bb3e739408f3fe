package machine

import (
	"cmp"
	"encoding/binary"
	"slices"
)

// spans are ascending, disjoint ranges of offsets. They may cover more than
// was added to them, which costs a longer reread and changes no result.
type spans []span

type span struct{ from, to int64 }

const maxSpans = 512

// add covers a further range, which starts no earlier than the last.
func (ss spans) add(s span) spans {
	if n := len(ss); n > 0 && s.from <= ss[n-1].to {
		ss[n-1].to = max(ss[n-1].to, s.to)
		return ss
	}
	if len(ss) == maxSpans {
		ss = ss.coarser()
	}
	return append(ss, s)
}

// coarser closes the narrower half of the gaps.
func (ss spans) coarser() spans {
	var gaps []int64
	for i := 1; i < len(ss); i++ {
		gaps = append(gaps, ss[i].from-ss[i-1].to)
	}
	slices.Sort(gaps)
	merged := spans{ss[0]}
	for _, s := range ss[1:] {
		if last := &merged[len(merged)-1]; s.from-last.to <= gaps[len(gaps)/2] {
			last.to = s.to
		} else {
			merged = append(merged, s)
		}
	}
	return merged
}

func (ss spans) union(other spans) (all spans) {
	both := slices.Concat(ss, other)
	slices.SortFunc(both, func(a, b span) int { return cmp.Compare(a.from, b.from) })
	for _, s := range both {
		all = all.add(s)
	}
	return all
}

// from returns the part at or after an offset.
func (ss spans) from(offset int64) (rest spans) {
	for _, s := range ss {
		if s.to > offset {
			rest = append(rest, span{max(s.from, offset), s.to})
		}
	}
	return rest
}

func (ss spans) encode() (b []byte) {
	for _, s := range ss {
		b = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(b, uint64(s.from)), uint64(s.to))
	}
	return b
}

// decodeSpans reads pairs that ascend and do not overlap.
func decodeSpans(b []byte) (ss spans, ok bool) {
	for end := int64(0); len(b) >= 16; b = b[16:] {
		s := span{int64(binary.LittleEndian.Uint64(b)), int64(binary.LittleEndian.Uint64(b[8:]))}
		if s.from < end || s.to <= s.from {
			return nil, false
		}
		ss, end = append(ss, s), s.to
	}
	return ss, len(b) == 0
}
