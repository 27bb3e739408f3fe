package machine

import (
	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// inputs are this server's shares of a roster's meters, with gaps where it
// lacks the sharing that the roster counts.
type inputs interface {
	// repair fills every live server's gaps, and returns the pages to aggregate.
	repair(*mpc.Session) ([][]mpc.Element, error)
}

// prepare returns nil, and sets r.fault, if the attempt counts on shares that
// this server can no longer read.
func (m *Machine) prepare(w *window, r *round, a *attempt) (inputs, error) {
	gs := r.roster.groups.among(a.live &^ a.empty)
	mine := newCollection(w.terms.Algorithm, nil)
	for holders := range gs {
		if holders.Has(m.self) {
			if err := m.recall(w, r); err != nil || r.fault != "" {
				return nil, err
			}
			mine = r.mine
		}
	}
	if mine.summer == nil {
		return &rows{mine, &r.roster.meters, gs, a.live}, nil
	}
	return m.sumByGroup(w, r, mine, gs)
}

// sums holds one sum for each group, so a repair costs one row a group.
type sums struct {
	groups groups
	of     map[schemas.Servers][]mpc.Element
	width  int
}

// sumByGroup splits the sum that was made on arrival. It rereads the meters
// outside this server's largest group, usually few, and subtracts them.
func (m *Machine) sumByGroup(w *window, r *round, mine *collection, gs groups) (inputs, error) {
	s := &sums{gs, map[schemas.Servers][]mpc.Element{}, len(mine.sum)}
	var held []schemas.Servers
	var largest schemas.Servers
	for _, holders := range gs.holders() {
		if s.of[holders] = make([]mpc.Element, s.width); holders.Has(m.self) {
			held = append(held, holders)
			if largest == 0 || gs[holders].count > gs[largest].count {
				largest = holders
			}
		}
	}
	if largest == 0 {
		return s, nil
	}
	copy(s.of[largest], mine.sum)
	others := mine.meters.without(gs[largest])
	if others.count == 0 {
		return s, nil
	}
	found, rest := 0, make([]mpc.Element, s.width)
	cause, err := m.reread(w, r.holdings[m.self].spans, mine.view, func(meter uint32, id uint64) bool {
		kept, _ := mine.id(meter)
		return others.has(meter) && id == kept
	}, func(meter uint32, _ uint64, share []mpc.Element) {
		found++
		mine.summer.Add(rest, share)
		for _, holders := range held {
			if gs[holders].has(meter) {
				mine.summer.Add(s.of[holders], share)
			}
		}
	})
	if err != nil || found != others.count {
		r.fault = cause
		return nil, err
	}
	mpc.SubFrom(s.of[largest], rest)
	return s, nil
}

func (s *sums) repair(session *mpc.Session) ([][]mpc.Element, error) {
	total := make([]mpc.Element, s.width)
	for _, holders := range s.groups.holders() {
		if err := session.Repair(holders.IDs(), s.of[holders]); err != nil {
			return nil, err
		}
		mpc.AddTo(total, s.of[holders])
	}
	return [][]mpc.Element{total}, nil
}

// rows holds each meter's share, for the algorithms that need them one by one.
type rows struct {
	mine   *collection
	roster *meterSet
	groups groups
	live   schemas.Servers
}

// repairRows is about how many meters are repaired in one exchange.
const repairRows = 1 << 15

func (in *rows) repair(session *mpc.Session) ([][]mpc.Element, error) {
	pages, width := in.compact(), in.mine.width
	for _, holders := range in.groups.holders() {
		if holders == in.live {
			continue
		}
		var gaps [][]mpc.Element
		for n := range pages {
			if group := in.groups[holders].block(n); group != &noMeters {
				for rank, i := range in.roster.block(n).all() {
					if group.has(i) {
						gaps = append(gaps, pages[n][rank*width:][:width])
					}
				}
			}
			if len(gaps) >= repairRows || n == len(pages)-1 && len(gaps) > 0 {
				if err := repairScattered(session, holders, gaps); err != nil {
					return nil, err
				}
				gaps = gaps[:0]
			}
		}
	}
	filled := pages[:0]
	for _, p := range pages {
		if len(p) > 0 {
			filled = append(filled, p)
		}
	}
	return filled, nil
}

// compact takes the rows out of the collection: a page for each block, with one
// row for each of the roster's meters, in order.
func (in *rows) compact() [][]mpc.Element {
	pages, width := make([][]mpc.Element, len(in.roster.blocks)), in.mine.width
	for n := range pages {
		var held []mpc.Element
		if n < len(in.mine.pages) {
			held, in.mine.pages[n].rows = in.mine.pages[n].rows, nil
		}
		size := in.roster.block(n).count() * width
		if pages[n] = held; len(held) < size {
			pages[n] = make([]mpc.Element, size)
		}
		for rank, i := range in.roster.block(n).all() {
			if (i+1)*width <= len(held) && (rank != i || len(held) < size) {
				copy(pages[n][rank*width:][:width], held[i*width:])
			}
		}
		pages[n] = pages[n][:size]
	}
	return pages
}

func repairScattered(session *mpc.Session, holders schemas.Servers, gaps [][]mpc.Element) error {
	v := make([]mpc.Element, 0, len(gaps)*len(gaps[0]))
	for _, row := range gaps {
		v = append(v, row...)
	}
	if err := session.Repair(holders.IDs(), v); err != nil {
		return err
	}
	for _, row := range gaps {
		v = v[copy(row, v):]
	}
	return nil
}
