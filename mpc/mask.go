package mpc

import "slices"

// draws reports whether this server, rather than peer, draws the seed that the
// two share. On the committee each draws for the τ after it, which are the
// seeds that it deals with, so a first multiplication waits for no seed.
func (s *Session) draws(peer int) bool {
	i, j := slices.Index(s.committee, s.self), slices.Index(s.committee, peer)
	if i < 0 || j < 0 {
		return s.self < peer
	}
	return (j-i+len(s.committee))%len(s.committee) <= s.scheme.Threshold
}

// offerSeeds sends to peers the seeds that this server draws and has not sent
// yet. They must call acceptSeeds before they read its next message.
func (s *Session) offerSeeds(peers []int) error {
	for _, peer := range peers {
		if peer == s.self || s.seeds[peer] != nil || !s.draws(peer) {
			continue
		}
		secret := make([]Element, seedLength)
		if err := draw(secret, s.random); err != nil {
			return err
		}
		if err := s.send(peer, secret); err != nil {
			return err
		}
		s.seeds[peer] = newSeed(secret)
	}
	return nil
}

// acceptSeeds receives the seeds that are still missing after offerSeeds.
func (s *Session) acceptSeeds(peers []int) error {
	for _, peer := range peers {
		if peer == s.self || s.seeds[peer] != nil {
			continue
		}
		secret := make([]Element, seedLength)
		if err := s.receive(peer, secret); err != nil {
			return err
		}
		s.seeds[peer] = newSeed(secret)
	}
	return nil
}

// shareSeeds makes sure that this server shares a seed with each of peers.
func (s *Session) shareSeeds(peers []int) error {
	if err := s.offerSeeds(peers); err != nil {
		return err
	}
	return s.acceptSeeds(peers)
}

// mask adds to v a pad for each of peers, which that peer subtracts from its
// own vector. When a group masks with each other the sum of their vectors stays
// the same, and the sum is all that those vectors then reveal.
func (s *Session) mask(op uint32, peers []int, v []Element) {
	const partLength = 8 * tileLength
	s.parallel(pieces(len(v), partLength), func(w *worker, part int) {
		for _, peer := range peers {
			if peer == s.self {
				continue
			}
			pads := s.seeds[peer].stream(op, part)
			for tile := range slices.Chunk(piece(v, part, partLength), tileLength) {
				pad := w.vector(0, len(tile))
				pads.fill(pad)
				if s.self < peer {
					AddTo(tile, pad)
				} else {
					SubFrom(tile, pad)
				}
			}
		}
	})
}
