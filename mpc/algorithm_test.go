package mpc

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

var algorithms = []func(int) Algorithm{NIAA, NAA, NCAA}

// randomInputs gives most flows to a supplier, and some to none or to an id that is nobody's.
func randomInputs(seed, meters, suppliers int) []Input {
	r := rand.New(seeded(seed, -2))
	inputs := make([]Input, meters)
	for i := range inputs {
		for direction := range 2 {
			id := r.IntN(suppliers + 1)
			if r.IntN(8) == 0 {
				id = r.IntN(256)
			}
			inputs[i][direction] = Flow{uint8(id), r.Uint64N(4e9)}
		}
	}
	return inputs
}

func plainSums(inputs []Input, suppliers int) []Element {
	var sums []Element
	for direction := range 2 {
		for id := 1; id <= suppliers; id++ {
			var wh, meters uint64
			for _, in := range inputs {
				if int(in[direction].Supplier) == id {
					wh, meters = wh+in[direction].Wh, meters+1
				}
			}
			sums = append(sums, Element(wh), Element(meters))
		}
	}
	return sums
}

func encode(a Algorithm, inputs []Input) []Element {
	rows := randomElements(0, len(inputs)*a.Width()) // Encode must overwrite all of it
	for i, in := range inputs {
		a.Encode(piece(rows, i, a.Width()), in)
	}
	return rows
}

// paginate cuts rows into pages of uneven sizes, some empty.
func paginate(rows []Element, width int) (pages [][]Element) {
	for i := 0; len(rows) > 0; i++ {
		n := min(len(rows), width*[]int{3, 0, 1024, 1, 700}[i%5])
		pages, rows = append(pages, rows[:n]), rows[n:]
	}
	return pages
}

func flatten(cells Cells) []Element {
	var v []Element
	for _, cell := range slices.Concat(cells[:]...) {
		v = append(v, cell.Wh, cell.Meters)
	}
	return v
}

// aggregate returns the combined cells, and the products that a server counted.
func (c cluster) aggregate(t *testing.T, h *hub, a Algorithm, rows []Element, seed int) (sums []Element, products int64) {
	t.Helper()
	shares := c.split(t, rows, seed)
	c.run(t, h, seed, func(s *Session) error {
		cells, err := a.Aggregate(s, paginate(shares[s.self], a.Width()))
		shares[s.self] = flatten(cells)
		if s.self == c.live[0] {
			products = s.Products()
		}
		return err
	})
	return c.combine(t, shares), products
}

func (c cluster) checkSums(t *testing.T, h *hub, a Algorithm, inputs []Input, suppliers int) (products int64) {
	t.Helper()
	got, products := c.aggregate(t, h, a, encode(a, inputs), len(inputs))
	if want := plainSums(inputs, suppliers); !slices.Equal(got, want) {
		t.Fatalf("%s, %v, %d meters, %d suppliers:\ngot  %v\nwant %v", a.Name(), c, len(inputs), suppliers, got, want)
	}
	return products
}

func TestCellsEqualThePlaintextSums(t *testing.T) {
	for _, algorithm := range algorithms {
		a := algorithm(10)
		for _, c := range slices.Concat(multiplying, adding) {
			if len(c.live) < a.Live(c.Threshold) {
				continue
			}
			for _, meters := range []int{0, 1, 2, 7, 8, tileRows, 1100} {
				c.checkSums(t, new(hub), a, randomInputs(meters, meters, 10), 10)
			}
		}
	}
}

func TestEveryIDLandsInItsOwnCellOrInNone(t *testing.T) {
	inputs := make([]Input, 256)
	for id := range inputs {
		inputs[id] = Input{{uint8(id), uint64(1000 + id)}, {uint8(255 - id), uint64(7 * id)}}
	}
	for suppliers := range 256 {
		for _, algorithm := range []func(int) Algorithm{NAA, NCAA} {
			allLive(3, 1).checkSums(t, new(hub), algorithm(suppliers), inputs, suppliers)
		}
	}
	for _, positions := range []int{0, 1, 10, 255} {
		allLive(3, 1).checkSums(t, new(hub), NIAA(positions), inputs, positions)
	}
}

func TestNCAADropsAnIDThatIsNoByte(t *testing.T) {
	got, _ := allLive(3, 1).aggregate(t, new(hub), NCAA(1), []Element{257, 5, P - 255, 6, 1, 7, 1, 8}, 1)
	if want := []Element{7, 1, 8, 1}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestLargeWindowsAreExactAndNAAKeepsFewChunksInFlight(t *testing.T) {
	inputs := randomInputs(1, 130_001, 10)
	allLive(4, 1).checkSums(t, new(hub), NCAA(10), inputs, 10)
	h := new(hub)
	allLive(4, 1).checkSums(t, h, NAA(10), inputs, 10)
	// A sender runs ahead of a receiver by its own chunks and by those of each server between them.
	if h.backlog > 3*inFlight {
		t.Errorf("%d messages waited in one queue", h.backlog)
	}
	allLive(3, 1).checkSums(t, new(hub), NAA(255), inputs[:30_000], 255)
}

func TestRoundTripsDoNotGrowWithMeters(t *testing.T) {
	for a, want := range map[Algorithm]int{NIAA(10): 0, NAA(10): 5, NCAA(10): 5} {
		for _, meters := range []int{1, 20_000} {
			h := new(hub)
			allLive(3, 1).checkSums(t, h, a, randomInputs(1, meters, 10), 10)
			if got := slices.Max(h.trips[:]); got != want {
				t.Errorf("%s took %d trips for %d meters, want %d", a.Name(), got, meters, want)
			}
		}
	}
}

func TestNCAATrafficIsLinearInMeters(t *testing.T) {
	sent := func(meters int) int {
		h := new(hub)
		allLive(3, 1).checkSums(t, h, NCAA(10), randomInputs(1, meters, 10), 10)
		return h.elements
	}
	// For 7 meters in a direction: two handovers of 14, 7 masked ids and 1 element of opened ids.
	base := sent(7)
	for _, sevens := range []int{10, 100, 1000} {
		if got, want := sent(7*sevens)-base, (sevens-1)*2*36; got != want {
			t.Errorf("%d meters took %d more elements than 7, want %d", 7*sevens, got, want)
		}
	}
}

func TestNIAASumsOnArrival(t *testing.T) {
	a, ok := NIAA(4).(Summer)
	if !ok {
		t.Fatal("NIAA is no Summer")
	}
	inputs := randomInputs(1, 50, 4)
	sum := make([]Element, a.SumWidth())
	for row := range slices.Chunk(encode(a, inputs), a.Width()) {
		a.Add(sum, row)
	}
	if got, _ := allLive(3, 2).aggregate(t, new(hub), a, sum, 1); !slices.Equal(got, plainSums(inputs, 4)) {
		t.Errorf("got %v, want %v", got, plainSums(inputs, 4))
	}
}

func TestAggregateRefusesTooFewServersAndBrokenRows(t *testing.T) {
	for _, algorithm := range algorithms {
		a := algorithm(3)
		for want, c := range map[string]cluster{"not whole rows": allLive(3, 1), "needs 3 live servers": adding[0]} {
			if a.Live(1) == 2 {
				want = "not whole rows"
			}
			s, err := NewSession(c.Scheme, 1, c.live, nil, nil)
			if err != nil {
				t.Fatal(err)
			}
			if _, err := a.Aggregate(s, [][]Element{make([]Element, a.Width()+1)}); !strings.Contains(fmt.Sprint(err), want) {
				t.Errorf("%s: got %v, want %q", a.Name(), err, want)
			}
		}
	}
}

// window is all that a server does for one window.
func window(a Algorithm, holders []int, shares [][]Element) func(*Session) error {
	return func(s *Session) error {
		rows := slices.Clone(shares[s.self])
		if err := s.Repair(holders, rows); err != nil {
			return err
		}
		cells, err := a.Aggregate(s, [][]Element{rows})
		if err == nil {
			_, err = s.Withhold(cells, 5)
		}
		return err
	}
}

func TestANetworkErrorAtAnyCallIsReturned(t *testing.T) {
	for _, algorithm := range algorithms {
		for _, c := range []cluster{allLive(4, 1), adding[0]} {
			a := algorithm(3)
			if len(c.live) < a.Live(c.Threshold) {
				continue
			}
			do := window(a, []int{1, 3}, c.split(t, encode(a, randomInputs(1, 5, 3)), 1))
			for call := range c.run(t, new(hub), 1, do).calls {
				err := c.try(&hub{failAt: call + 1}, func(id int) io.Reader { return seeded(1, id) }, do)
				if !errors.Is(err, errBroken) {
					t.Fatalf("%s, %v, call %d: got %v", a.Name(), c, call+1, err)
				}
			}
		}
	}
}

func TestTheSameRandomnessGivesTheSameMessages(t *testing.T) {
	c := allLive(3, 1)
	for _, algorithm := range algorithms {
		a := algorithm(3)
		do := window(a, []int{2, 3}, c.split(t, encode(a, randomInputs(1, 3000, 3)), 1))
		first, second := c.run(t, &hub{record: true}, 1, do).view(1), c.run(t, &hub{record: true}, 1, do).view(1)
		if !slices.EqualFunc(first, second, func(a, b message) bool { return slices.Equal(a.v, b.v) }) {
			t.Errorf("%s: two runs differ", a.Name())
		}
	}
}

func BenchmarkAggregate(b *testing.B) {
	c := allLive(3, 1)
	for _, algorithm := range algorithms[1:] {
		for _, meters := range []int{500_000, 2_200_000} {
			a := algorithm(10)
			b.Run(fmt.Sprintf("%s/meters=%d", a.Name(), meters), func(b *testing.B) {
				shares := c.split(b, encode(a, randomInputs(1, meters, 10)), 1)
				for b.Loop() {
					c.run(b, new(hub), 1, func(s *Session) error {
						_, err := a.Aggregate(s, slices.Collect(slices.Chunk(shares[s.self], 1024*a.Width())))
						return err
					})
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*meters), "ns/meter")
			})
		}
	}
}

func BenchmarkOneMeterWindow(b *testing.B) {
	c := allLive(3, 1)
	for _, algorithm := range algorithms {
		a := algorithm(10)
		b.Run(a.Name(), func(b *testing.B) {
			do := window(a, c.live, c.split(b, encode(a, randomInputs(1, 1, 10)), 1))
			b.ReportAllocs()
			for b.Loop() {
				c.run(b, new(hub), 1, do)
			}
		})
	}
}
