package mpc

import (
	"slices"
	"testing"
)

// literalNAA is the paper's Algorithms 1 and 2 as printed, one multiplication
// at a time. It takes NAA's rows.
type literalNAA struct {
	Algorithm
	suppliers int
}

func times(s *Session, a, b Element) (Element, error) {
	v := []Element{a}
	err := s.Multiply(v, v, []Element{b})
	return v[0], err
}

// differs is Algorithm 1. It gives 0 if the shared bits x equal the public y, and 1 if not.
func differs(s *Session, x []Element, y int) (c Element, err error) {
	for i, xi := range x {
		yi := Element(y >> i & 1)
		xor := sub(add(xi, yi), mul(2, mul(xi, yi)))
		both, err := times(s, c, xor)
		if err != nil {
			return 0, err
		}
		c = sub(add(c, xor), both)
	}
	return c, nil
}

// Aggregate is Algorithm 2, which needs 1 on equality. It also counts the meters.
func (a literalNAA) Aggregate(s *Session, pages [][]Element) (Cells, error) {
	cells := Cells{make([]Cell, a.suppliers), make([]Cell, a.suppliers)}
	for row := range slices.Chunk(slices.Concat(pages...), naaWidth) {
		for direction, sums := range cells {
			flow := piece(row, direction, naaFlowWidth)
			for u := range sums {
				c, err := differs(s, flow[:idBits], u+1)
				if err != nil {
					return Cells{}, err
				}
				c = sub(1, c)
				wh, err := times(s, c, flow[energyWire])
				if err != nil {
					return Cells{}, err
				}
				sums[u] = Cell{Wh: add(sums[u].Wh, wh), Meters: add(sums[u].Meters, c)}
			}
		}
	}
	return cells, nil
}

func TestTunedNAAEqualsThePapersWithATenthOfTheProducts(t *testing.T) {
	const meters, suppliers = 20, 10
	tuned := NAA(suppliers)
	rows := encode(tuned, randomInputs(1, meters, suppliers))
	for _, c := range []cluster{allLive(3, 1), allLive(5, 2)} {
		want, paperProducts := c.aggregate(t, new(hub), literalNAA{tuned, suppliers}, rows, 1)
		got, products := c.aggregate(t, new(hub), tuned, rows, 1)
		if !slices.Equal(got, want) {
			t.Errorf("%v: got %v, the paper's gives %v", c, got, want)
		}
		if paperProducts != 90*2*meters {
			t.Errorf("%v: the paper's took %d products, want 90 a meter and direction", c, paperProducts)
		}
		if products != 9*2*meters+4*suppliers {
			t.Errorf("%v: took %d products, want 9 a meter and direction, and 2 a cell and direction", c, products)
		}
	}
}
