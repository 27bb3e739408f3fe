package mpc

import (
	"slices"
	"testing"
)

func TestMultiplyAndOpenGiveTheProduct(t *testing.T) {
	check := func(c cluster, n int) {
		a, b, want := randomElements(1, n), randomElements(2, n), make([]Element, n)
		mulVectors(want, a, b)
		x, y := c.split(t, a, 1), c.split(t, b, 2)
		c.run(t, new(hub), 1, func(s *Session) error { return s.Multiply(x[s.self], x[s.self], y[s.self]) })
		if !slices.Equal(c.combine(t, x), want) {
			t.Fatalf("%v: %d products are wrong", c, n)
		}
		c.run(t, new(hub), 1, func(s *Session) error { return s.Open(x[s.self]) })
		for _, id := range c.live {
			if !slices.Equal(x[id], want) {
				t.Fatalf("%v: server %d opened wrong values", c, id)
			}
		}
	}
	for _, c := range multiplying {
		for _, n := range []int{0, 1, tileLength + 1} {
			check(c, n)
		}
	}
	check(allLive(4, 1), (inFlight+1)*MaxMessage+5)
}

func TestRepairGivesEachServerItsOwnShare(t *testing.T) {
	check := func(c cluster, holders []int, n int) {
		want, got := c.split(t, randomElements(1, n), 1), make([][]Element, c.Servers+1)
		h := c.run(t, new(hub), 1, func(s *Session) error {
			got[s.self] = randomElements(2, n)
			if slices.Contains(holders, s.self) {
				copy(got[s.self], want[s.self])
			}
			return s.Repair(holders, got[s.self])
		})
		for _, id := range c.live {
			if !slices.Equal(got[id], want[id]) {
				t.Fatalf("%v, holders %v: server %d has wrong shares", c, holders, id)
			}
		}
		if len(holders) == len(c.live) && h.calls > 0 {
			t.Errorf("%v: traffic with nothing to repair", c)
		}
	}
	for _, c := range slices.Concat(multiplying, adding) {
		for size := c.Threshold + 1; size <= len(c.live); size++ {
			for _, set := range subsets(len(c.live), size) {
				check(c, pick(c.live, set), 3)
			}
		}
	}
	check(allLive(4, 1), []int{4, 2}, 2*MaxMessage+1)
}

// withhold runs the rule on cells with the given counts, half in each direction.
func (c cluster) withhold(t *testing.T, h *hub, counts []Element, k, seed int) (cells []Cells, opened bool) {
	t.Helper()
	shares := c.split(t, counts, seed)
	cells = make([]Cells, c.Servers+1)
	c.run(t, h, seed, func(s *Session) error {
		for i, share := range shares[s.self] {
			direction := 2 * i / len(counts)
			cells[s.self][direction] = append(cells[s.self][direction], Cell{Wh: mul(share, 100), Meters: share})
		}
		countsOpened, err := s.Withhold(cells[s.self], k)
		if s.self == c.live[0] {
			opened = countsOpened
		}
		return err
	})
	return cells, opened
}

func TestCellsOfOneToKMinusOneMetersAreWithheld(t *testing.T) {
	for _, c := range slices.Concat(multiplying, adding) {
		for _, k := range []Element{1, 2, 3, 4, 5, 6, 7, 12, 13, 1000} {
			counts := []Element{0, k / 2, k - 1, k, k + 1, 1 << 22}
			for count := range min(k, 14) {
				counts = append(counts, count)
			}
			h := new(hub)
			cells, opened := c.withhold(t, h, counts, int(k), 1)
			if want := k > 1 && len(c.live) <= 2*c.Threshold; opened != want {
				t.Errorf("%v, k=%d: counts opened is %v", c, k, opened)
			}
			if trips := slices.Max(h.trips[:]); trips > 10 || k == 5 && trips > 3 || k == 1 && trips > 0 {
				t.Errorf("%v, k=%d: %d round trips", c, k, trips)
			}
			var want []Element
			for i, count := range counts {
				small := count > 0 && count < k
				for _, id := range c.live {
					if cell := slices.Concat(cells[id][:]...)[i]; cell.Withheld != small || small && cell != (Cell{Withheld: true}) {
						t.Fatalf("%v, k=%d, %d meters: server %d has %+v", c, k, count, id, cell)
					}
				}
				if small {
					count = 0
				}
				want = append(want, 100*count, count)
			}
			shares := make([][]Element, len(cells))
			for id := range cells {
				shares[id] = flatten(cells[id])
			}
			if got := c.combine(t, shares); !slices.Equal(got, want) {
				t.Fatalf("%v, k=%d: got %v, want %v", c, k, got, want)
			}
		}
	}
}
