package mpc

import (
	"fmt"
	"slices"
)

// Repair fills v, on each live server that is not among holders, with that
// server's own shares of the sharings that the holders have in v. The holders
// are τ+1 or more live servers, and their v is left as it is.
//
// A missing share is a weighted sum of τ+1 others. Their holders mask the terms,
// so the server learns its share and nothing else, and the holders learn nothing.
func (s *Session) Repair(holders []int, v []Element) error {
	if err := s.scheme.checkQuorum(holders); err != nil {
		return err
	}
	if absent := without(holders, s.live...); len(absent) > 0 {
		return fmt.Errorf("mpc: server %d holds shares but is not live", absent[0])
	}
	helpers := slices.Sorted(slices.Values(holders))[:s.scheme.Threshold+1]
	lacking := without(s.live, holders...)
	for chunk := range slices.Chunk(v, MaxMessage) {
		for _, target := range lacking {
			if err := s.repairChunk(helpers, target, chunk); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Session) repairChunk(helpers []int, target int, v []Element) error {
	op := s.nextOp()
	if s.self == target {
		clear(v)
		for _, from := range helpers {
			if err := s.receiveAdd(from, v); err != nil {
				return err
			}
		}
		return nil
	}
	i := slices.Index(helpers, s.self)
	if i < 0 {
		return nil
	}
	if err := s.shareSeeds(helpers); err != nil {
		return err
	}
	terms := make([]Element, len(v))
	scale(terms, v, lagrange(helpers, target)[i])
	s.mask(op, helpers, terms)
	return s.send(target, terms)
}
