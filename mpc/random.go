package mpc

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
)

// draw fills v with uniform elements.
func draw(v []Element, random io.Reader) error {
	if _, err := io.ReadFull(random, memoryOf(v)); err != nil {
		return fmt.Errorf("mpc: reading randomness: %w", err)
	}
	ElementsFromRandom(v, memoryOf(v))
	return nil
}

// seedLength is the number of elements in which a seed travels: 183 bits.
const seedLength = 3

// A seed gives the servers that know it the same randomness, with no traffic.
type seed struct{ block cipher.Block }

func newSeed(secret []Element) *seed {
	key := sha256.Sum256(AppendElements([]byte("gridveil mpc seed 1"), secret))
	block, err := aes.NewCipher(key[:16])
	if err != nil {
		panic(err) // only a wrong key length fails
	}
	return &seed{block}
}

// A stream is AES-128-CTR under a seed.
type stream struct{ ctr cipher.Stream }

// stream returns the randomness for one part of one operation of a session.
// Each must serve one purpose only. Streams do not overlap, as the low 32 bits
// of the counter give each 64 GiB, so parts can be worked on in any order.
func (s *seed) stream(op uint32, part int) stream {
	var iv [aes.BlockSize]byte
	binary.BigEndian.PutUint32(iv[:], op)
	binary.BigEndian.PutUint64(iv[4:], uint64(part))
	return stream{cipher.NewCTR(s.block, iv[:])}
}

func (s stream) read(b []byte) {
	clear(b)
	s.ctr.XORKeyStream(b, b)
}

// fill sets v to the stream's next elements.
func (s stream) fill(v []Element) {
	s.read(memoryOf(v))
	ElementsFromRandom(v, memoryOf(v))
}
