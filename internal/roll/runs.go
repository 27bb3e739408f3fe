package roll

import "slices"

// runs maps each meter index to a generation. A run lasts until the next one
// starts. Neighbours differ, and the last run has generation 0.
type runs []run

type run struct {
	first      uint32
	generation uint16
}

// after returns how many runs start at or before meter.
func (rs runs) after(meter uint32) int {
	lo, hi := 0, len(rs)
	for lo < hi {
		if mid := (lo + hi) / 2; rs[mid].first <= meter {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

func (rs runs) at(meter uint32) uint16 {
	if i := rs.after(meter); i > 0 {
		return rs[i-1].generation
	}
	return 0
}

func (rs runs) highest(first, count uint32) (generation uint16) {
	for _, r := range rs[max(rs.after(first)-1, 0):rs.after(first+count-1)] {
		generation = max(generation, r.generation)
	}
	return generation
}

func (rs runs) set(first, count uint32, generation uint16) runs {
	lo, before := 0, uint16(0)
	if first > 0 {
		lo, before = rs.after(first-1), rs.at(first-1)
	}
	var middle runs
	if before != generation {
		middle = append(middle, run{first, generation})
	}
	if behind := rs.at(first + count); behind != generation {
		middle = append(middle, run{first + count, behind})
	}
	return slices.Replace(rs, lo, rs.after(first+count), middle...)
}

func (rs runs) size() int {
	if len(rs) == 0 {
		return 0
	}
	return int(rs[len(rs)-1].first)
}

func (rs runs) count() (meters int) {
	for i, r := range rs {
		if r.generation != 0 {
			meters += int(rs[i+1].first - r.first)
		}
	}
	return meters
}
