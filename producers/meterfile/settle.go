package meterfile

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// settle decides what no single row can show: which of the repeated hours a
// stamp means, how long intervals are, and whether values are cumulative.
func (s *store) settle(ctx context.Context) error {
	var scratch []*sample
	for meter := range s.meters.names {
		_ = s.eachSeries(meter, &scratch, func(c *channel, series []*sample) error {
			for i := 1; i < len(series); i++ {
				c.source.order += cmp.Compare(series[i].at, series[i-1].at)
			}
			return nil
		})
	}
	across := map[int64]int{} // steps from one file to the next
	own := map[*channel]int64{}
	for meter := range s.meters.names {
		var lone []*sample
		err := s.eachSeries(meter, &scratch, func(c *channel, series []*sample) error {
			if err := s.resolveRepeats(c.source, series); err != nil {
				return err
			}
			if series = inTimeOrder(series); len(series) == 1 {
				lone = append(lone, series[0])
			}
			countSteps(c.source.steps, series)
			c.trend.observe(s, series)
			if step := ownInterval(series); step != 0 && s.streams[series[0].stream].length == 0 && s.options.Interval == 0 {
				own[c] = lcm(cmp.Or(own[c], 1), step)
			}
			return nil
		})
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		countSteps(across, inTimeOrder(lone))
	}
	for _, src := range s.sources {
		if len(src.steps) == 0 {
			src.steps = across
		}
		if err := src.settleForm(); err != nil {
			return err
		}
		src.settleInterval()
	}
	s.settleSlot(own)
	for _, src := range s.sources {
		if err := src.checkStamps(); err != nil {
			return err
		}
	}
	return nil
}

// inTimeOrder sorts a series in place, and drops its empty cells.
func inTimeOrder(series []*sample) []*sample {
	series = slices.DeleteFunc(series, func(x *sample) bool { return x.flags&flagAbsent != 0 })
	byTime := func(a, b *sample) int { return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.line, b.line)) }
	if !slices.IsSortedFunc(series, byTime) {
		slices.SortFunc(series, byTime)
	}
	return series
}

// resolveRepeats places the stamps of the hour that occurs twice. Whether the
// two passes come in sequence or interleaved, a stamp's first row is the
// earlier one, or the later in a file that has the newest first.
func (s *store) resolveRepeats(src *source, series []*sample) error {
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

func countSteps(steps map[int64]int, series []*sample) {
	for i := 1; i < len(series); {
		step, run := series[i].at-series[i-1].at, 0
		for ; i < len(series) && series[i].at-series[i-1].at == step; i++ {
			run++
		}
		if step > 0 {
			steps[min(step, 40*day)] += run
		}
	}
}

// isUsual reports whether meters record at such an interval. Any other step
// between two stamps is a gap or a stamp off the grid.
func isUsual(step int64) bool {
	return 60%step == 0 || slices.Contains([]int64{120, 300, 600, 900, 1200, 1800}, step) || step%hour == 0 && day%step == 0
}

// enoughSteps is how many equal steps show an interval beyond doubt.
const enoughSteps = 8

// ownInterval returns the interval that one meter plainly keeps, or 0. A file
// may mix meters of 15 and of 30 minutes.
func ownInterval(series []*sample) int64 {
	var shortest int64
	count, steps := 0, 0
	for i := 1; i < len(series); i++ {
		step := series[i].at - series[i-1].at
		if step == 0 {
			continue
		}
		if steps++; shortest == 0 || step < shortest {
			shortest, count = step, 0
		}
		if step == shortest {
			count++
		}
	}
	if count < enoughSteps || 4*count < 3*steps || shortest > hour || !isUsual(shortest) {
		return 0
	}
	return shortest
}

// settleInterval takes the commonest usual step between a meter's stamps. It
// leaves 0 where the file does not show one, and the slot then stands in.
func (src *source) settleInterval() {
	s := src.store
	slot := int64(s.options.Slot / time.Second)
	if src.interval = int64(s.options.Interval / time.Second); src.interval != 0 {
		return
	}
	var commonest int64
	for _, step := range slices.Sorted(maps.Keys(src.steps)) {
		if !isUsual(step) && step < day {
			continue
		}
		if n, best := src.steps[step], src.steps[commonest]; n > best || n == best && step == slot {
			commonest = step
		}
	}
	switch {
	case commonest > hour && src.own:
		// A row names its slot, so a long step is a gap.
	case commonest > slot && src.steps[slot] > 0 && slot != 0 && (src.own || 4*src.steps[slot] > src.steps[commonest]):
		src.interval = slot
	default:
		src.interval = commonest
	}
}

// settleSlot takes the shortest slot that every interval fits into.
func (s *store) settleSlot(own map[*channel]int64) {
	const usualSlot = 15 * 60
	if s.slot = int64(s.options.Slot / time.Second); s.slot != 0 {
		return
	}
	grid := int64(day) // on which the stamps of unknown intervals lie
	distinct := map[int64]bool{}
	for n := range uint32(s.count) { //nolint:gosec // At most maxValues.
		x := s.sample(n)
		st := &s.streams[x.stream]
		if st.length == 0 && s.options.Interval == 0 && st.channel.source.steps[st.channel.source.interval] < enoughSteps && x.at%usualSlot == 0 {
			if grid = gcd(grid, x.at); len(distinct) < 2 {
				distinct[x.at] = true
			}
		}
	}
	for _, st := range s.streams {
		src := st.channel.source
		if st.length == 0 && src.own && src.interval > grid {
			src.interval = grid // A few rows with gaps between them.
		}
		for _, length := range []int64{cmp.Or(st.length, src.interval), own[st.channel]} {
			if length != 0 && day%length == 0 {
				s.slot = lcm(cmp.Or(s.slot, 1), length)
			}
		}
	}
	if s.slot == 0 {
		if s.slot = usualSlot; len(distinct) > 1 {
			s.slot = gcd(grid, hour)
		}
		s.notes = append(s.notes, fmt.Sprintf("the files do not show their interval, so slots of %s are assumed; if that is wrong, give --slot", duration(s.slot)))
	}
}

// checkStamps stops where unlabelled stamps cover whole days only if they are ends.
func (src *source) checkStamps() error {
	s := src.store
	if !src.unlabelled || src.ends || s.options.Stamps != "" || src.interval == 0 || src.interval >= day || src.isCumulative() {
		return nil
	}
	if src.first%day == src.interval && src.last%day == 0 {
		return fmt.Errorf("%s: the times run from one interval after midnight to midnight, so they may mark the ends of intervals; give --stamps end or --stamps start", src.name)
	}
	return nil
}

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

func lcm(a, b int64) int64 { return a / gcd(a, b) * b }

// duration spells seconds as a user would type them: 15m, 1h.
func duration(seconds int64) string {
	text := (time.Duration(seconds) * time.Second).String()
	if seconds%hour == 0 {
		return strings.TrimSuffix(text, "0m0s")
	}
	if seconds%60 == 0 {
		return strings.TrimSuffix(text, "0s")
	}
	return text
}
