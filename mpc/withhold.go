package mpc

import (
	"fmt"
	"slices"
)

const maxMinGroup = 1000

// Withhold applies the small-cell rule in place: a cell of 1 to minGroup − 1
// meters is marked as withheld and its shares are zeroed. minGroup is 1, which
// does nothing, to 1000.
//
// With 2τ+1 live servers, they learn which cells are withheld and no more. With
// fewer they cannot multiply, so they open the counts and countsOpened is true.
//
// A kept cell's shares need no refreshing before a recipient sees them. They
// have degree τ, so the cell and the shares of any τ servers already fix them.
func (s *Session) Withhold(cells Cells, minGroup int) (countsOpened bool, err error) {
	if minGroup < 1 || minGroup > maxMinGroup {
		return false, fmt.Errorf("mpc: the minimum group must be 1 to %d, not %d", maxMinGroup, minGroup)
	}
	counts := make([]Element, 0, len(cells[0])+len(cells[1]))
	for _, direction := range cells {
		for _, cell := range direction {
			counts = append(counts, cell.Meters)
		}
	}
	if minGroup == 1 || len(counts) == 0 {
		return false, nil
	}
	countsOpened = s.committee == nil
	opened := counts
	if countsOpened {
		err = s.Open(opened)
	} else {
		opened, err = s.testSmall(counts, minGroup)
	}
	if err != nil {
		return countsOpened, err
	}
	for _, direction := range cells {
		for i, x := range opened[:len(direction)] {
			small := x == 0
			if countsOpened {
				small = x > 0 && x < Element(minGroup)
			}
			if small {
				direction[i] = Cell{Withheld: true}
			}
		}
		opened = opened[len(direction):]
	}
	return countsOpened, nil
}

// testSmall opens r·(c−1)…(c−k+1) for each count c and a secret uniform r. That
// is zero if the cell is small, and otherwise uniform. (So with chance 2^−61 a
// large cell is withheld too.) It takes ⌈log₂ k⌉ rounds, and at least two.
func (s *Session) testSmall(counts []Element, k int) ([]Element, error) {
	n := len(counts)
	factors, err := s.smallFactors(counts, k)
	if err != nil {
		return nil, err
	}
	for len(factors) > 2*n {
		half := len(factors) / n / 2 * n
		front, back := factors[:half], factors[len(factors)-half:]
		if err := s.Multiply(front, front, back); err != nil {
			return nil, err
		}
		factors = factors[:len(factors)-half]
	}
	return factors[:n], s.openProduct(factors[:n], factors[n:])
}

// smallFactors returns shares of the test's factors, one vector after another.
// As (c−j)(c−k+j) = c(c−k) + j(k−j), one product pairs them all. It shares a
// round with r, which is the sum of a random term from each dealer.
func (s *Session) smallFactors(counts []Element, k int) ([]Element, error) {
	n := len(counts)
	dealt := make([]Element, 2*n)
	r, base := dealt[:n], dealt[n:]
	if err := draw(r, s.random); err != nil {
		return nil, err
	}
	shift(base, counts, sub(0, Element(k)))
	mulVectors(base, base, counts)
	s.products += int64(n)
	if err := s.reshare(dealt, s.productWeight()); err != nil {
		return nil, err
	}
	factors := slices.Concat(r, make([]Element, k/2*n))
	for j := 1; 2*j < k; j++ {
		shift(piece(factors, j, n), base, Element(j*(k-j)))
	}
	if k%2 == 0 {
		shift(piece(factors, k/2, n), counts, sub(0, Element(k/2)))
	}
	return factors, nil
}
