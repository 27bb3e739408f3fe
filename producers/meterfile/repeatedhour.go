package meterfile

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
)

// countOrder finds out which way time runs in each source.
func (s *store) countOrder() {
	var scratch []*sample
	for meter := range s.meters.names {
		_ = s.eachSeries(meter, &scratch, func(c *channel, series []*sample) error {
			for i := 1; i < len(series); i++ {
				c.source.order += cmp.Compare(series[i].at, series[i-1].at)
			}
			return nil
		})
	}
}

// resolveRepeats places the stamps of the hour that occurs twice. Whether the
// two passes come in sequence or interleaved, a stamp's first row is the
// earlier one, or the later in a file that has the newest first.
func (s *store) resolveRepeats(src *source, series []*sample) error {
	if !s.hasRepeats {
		return nil
	}
	nights := map[int64][]*sample{}
	for _, x := range series {
		if x.repeat != 0 {
			// Clock changes are months apart, but one may straddle a day's end.
			night := x.at / day
			if nights[night-1] != nil {
				night--
			} else if nights[night+1] != nil {
				night++
			}
			nights[night] = append(nights[night], x)
		}
	}
	if len(nights) == 0 {
		return nil
	}
	for _, night := range slices.Sorted(maps.Keys(nights)) {
		if src.order < 0 {
			slices.Reverse(nights[night])
		}
		if err := s.resolveNight(nights[night]); err != nil {
			return err
		}
	}
	return nil
}

func (s *store) resolveNight(night []*sample) error {
	rows := map[int64][]int{}
	turn := 0 // where the clock is first seen to go back
	for i, x := range night {
		rows[x.at] = append(rows[x.at], i)
		if i > 0 && x.at < night[i-1].at && turn == 0 {
			turn = i
		}
	}
	later := make([]bool, len(night))
	for i, x := range night {
		same := rows[x.at]
		differs := func(j int) bool {
			a, b := night[same[0]], night[j]
			return a.value() != b.value() || a.flags != b.flags
		}
		switch {
		case len(same) > 1 && i == same[0]:
			// Rows may also be plain duplicates, so values part the two passes.
			for _, j := range same {
				later[j] = differs(j)
			}
			later[same[1]] = later[same[1]] || !slices.ContainsFunc(same, differs)
		case len(same) > 1, x.flags&flagAbsent != 0:
		case turn > 0:
			later[i] = i >= turn
		case s.options.RepeatedHour != "":
			later[i] = s.options.RepeatedHour == "second"
		default:
			return fmt.Errorf("%s: this local time occurs twice as the clocks go back, and the file has it once; give --repeated-hour first or second, or the file's fixed offset as --timezone", s.where(x))
		}
	}
	for i, x := range night {
		if later[i] {
			x.at += int64(x.repeat)
		}
	}
	return nil
}
