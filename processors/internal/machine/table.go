package machine

import (
	"slices"

	"github.com/gridveil/gridveil/mpc"
)

// A table has a row of shares for each meter of a set, in their order: what
// package mpc computes on. A row of zeros is a sharing of no reading.
type table struct {
	meters *meterSet
	width  int
	pages  [][]mpc.Element // by block
}

// table takes the rows out of c. A meter that c lacks gets zeros.
func (c *collection) table(meters *meterSet) *table {
	t := &table{meters, c.width, make([][]mpc.Element, meters.size())}
	var arrived []mpc.Element // a page is sorted in its own memory, from this copy
	for n := range t.pages {
		var p page
		if n < len(c.pages) {
			p, c.pages[n].rows = c.pages[n], nil
		}
		wanted, held := meters.block(n), c.meters.block(n)
		inOrder := true
		for rank, i := range wanted.all() {
			inOrder = inOrder && held.has(i) && int(p.at[i]) == rank
		}
		if !inOrder {
			arrived = append(arrived[:0], p.rows...)
			p.rows = slices.Grow(p.rows[:0], wanted.count()*c.width)
			for rank, i := range wanted.all() {
				if row := p.rows[rank*c.width : (rank+1)*c.width]; held.has(i) {
					copy(row, arrived[int(p.at[i])*c.width:])
				} else {
					clear(row)
				}
			}
		}
		t.pages[n] = p.rows[:wanted.count()*c.width]
	}
	return t
}

// rowsOf returns, as pages, the rows of some of the table's meters. They are
// the table's own memory.
func (t *table) rowsOf(some *meterSet) (pages [][]mpc.Element) {
	for n, page := range t.pages {
		wanted := some.block(n)
		if wanted == &noMeters {
			continue
		}
		next := -1 // the rank that would continue the last page
		for rank, i := range t.meters.block(n).all() {
			switch {
			case !wanted.has(i):
				continue
			case rank == next:
				last := &pages[len(pages)-1]
				*last = (*last)[:len(*last)+t.width]
			default:
				pages = append(pages, page[rank*t.width:][:t.width])
			}
			next = rank + 1
		}
	}
	for i := range pages {
		pages[i] = slices.Clip(pages[i])
	}
	return pages
}

// numbered returns the members of s that have the given ranks, which ascend.
func (s *meterSet) numbered(ranks []int) (picked meterSet) {
	rank := 0
	for meter := range s.all() {
		if len(ranks) == 0 {
			break
		}
		if rank++; ranks[0] < rank {
			picked.add(meter)
			ranks = ranks[1:]
		}
	}
	return picked
}
