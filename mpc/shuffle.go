package mpc

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

// A deck is one server's additive terms of every meter's id and energy, in one
// direction. The terms of τ+1 holders sum to the secrets.
type deck struct{ ids, energies []Element }

// shuffle returns both directions of NCAA's rows, each in an order that no τ
// servers know, and the servers that hold them. Other servers get empty decks.
//
// Every set of τ+1 on the committee holds the decks in turn, and permutes them
// under a seed of its own. Any τ servers are outside one of these sets. From
// one set to the next a single server changes, so only its terms travel.
func (s *Session) shuffle(pages [][]Element, rows int) (decks [2]deck, holders []int, err error) {
	var sets [][]int
	for _, mask := range subsets(len(s.committee), s.scheme.Threshold+1) {
		sets = append(sets, pick(s.committee, mask))
	}
	seeds, err := s.shareSetSeeds(sets)
	if err != nil {
		return decks, nil, err
	}
	if i := slices.Index(sets[0], s.self); i >= 0 {
		decks = s.loadDecks(pages, rows, lagrange(sets[0], 0)[i])
	}
	clear(pages)
	for i, set := range sets {
		if i > 0 {
			if err := s.handOver(&decks, rows, sets[i-1], set); err != nil {
				return decks, nil, err
			}
		}
		if seeds[i] != nil {
			permute := func(_ *worker, direction int) { decks[direction].permute(seeds[i].stream(0, direction)) }
			if rows < tileLength { // not worth a goroutine
				permute(nil, 0)
				permute(nil, 1)
			} else {
				s.parallel(len(decks), permute)
			}
		}
	}
	return decks, sets[len(sets)-1], nil
}

// shareSetSeeds returns the seed of each set that this server is in, which the
// set's first member draws. The pairwise seeds travel in the same round.
func (s *Session) shareSetSeeds(sets [][]int) ([]*seed, error) {
	seeds := make([]*seed, len(sets))
	if !s.onCommittee() {
		return seeds, nil
	}
	if err := s.offerSeeds(s.committee); err != nil {
		return nil, err
	}
	secret := make([]Element, seedLength)
	for i, set := range sets {
		if set[0] != s.self {
			continue
		}
		if err := draw(secret, s.random); err != nil {
			return nil, err
		}
		for _, to := range set[1:] {
			if err := s.send(to, secret); err != nil {
				return nil, err
			}
		}
		seeds[i] = newSeed(secret)
	}
	if err := s.acceptSeeds(s.committee); err != nil {
		return nil, err
	}
	for i, set := range sets {
		if slices.Contains(set[1:], s.self) {
			if err := s.receive(set[0], secret); err != nil {
				return nil, err
			}
			seeds[i] = newSeed(secret)
		}
	}
	return seeds, nil
}

func newDecks(rows int) [2]deck {
	v := make([]Element, ncaaWidth*rows)
	return [2]deck{{piece(v, 0, rows), piece(v, 1, rows)}, {piece(v, 2, rows), piece(v, 3, rows)}}
}

// loadDecks turns rows of Shamir shares into terms, by their Lagrange weight.
func (s *Session) loadDecks(pages [][]Element, rows int, weight Element) [2]deck {
	decks := newDecks(rows)
	starts := make([]int, len(pages))
	for i := 1; i < len(pages); i++ {
		starts[i] = starts[i-1] + len(pages[i-1])/ncaaWidth
	}
	s.parallel(len(pages), func(_ *worker, p int) {
		page := pages[p]
		scale(page, page, weight)
		for i := starts[p]; len(page) >= ncaaWidth; i, page = i+1, page[ncaaWidth:] {
			decks[0].ids[i], decks[0].energies[i] = page[0], page[1]
			decks[1].ids[i], decks[1].energies[i] = page[2], page[3]
		}
	})
	return decks
}

// handOver moves the terms of the server that leaves to the one that joins.
// The leaver masks them with each server that stays. The joiner colludes with
// at most τ − 1 of those τ, so what it receives is uniform to it.
func (s *Session) handOver(decks *[2]deck, rows int, from, to []int) error {
	leaver, joiner := without(from, to...)[0], without(to, from...)[0]
	if s.self == joiner && decks[0].ids == nil {
		*decks = newDecks(rows)
	}
	for _, v := range [][]Element{decks[0].ids, decks[0].energies, decks[1].ids, decks[1].energies} {
		var err error
		switch op := s.nextOp(); {
		case s.self == joiner:
			err = s.receive(leaver, v)
		case s.self == leaver:
			s.mask(op, from, v)
			err = s.send(joiner, v)
		case slices.Contains(from, s.self):
			s.mask(op, []int{leaver}, v)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// permute is the Fisher-Yates shuffle. It draws a batch of positions before it
// swaps, so that the processor can overlap the cache misses.
func (d deck) permute(random stream) {
	const batch = 512
	var positions [batch]uint64
	ids, energies := d.ids, d.energies[:len(d.ids)]
	words := make([]byte, 8*min(batch, len(ids)))
	for n := len(ids); n > 1; {
		count := min(batch, n-1)
		random.read(words[:8*count])
		for i := range count {
			positions[i] = below(uint64(n-i), words[8*i:8*i+8], random)
		}
		for _, j := range positions[:count] {
			n--
			ids[n], ids[j] = ids[j], ids[n]
			energies[n], energies[j] = energies[j], energies[n]
		}
	}
}

// below turns a uniform 8-byte word into an exactly uniform number less than n,
// by Lemire's method. In the rare case that it must, it draws the word anew.
func below(n uint64, word []byte, random stream) uint64 {
	for {
		hi, lo := bits.Mul64(binary.LittleEndian.Uint64(word), n)
		if lo >= n || lo >= -n%n {
			return hi
		}
		random.read(word)
	}
}
