package derive

import (
	"crypto/ecdh"
	"testing"
)

func TestSmallOrderAgreesWithX25519(t *testing.T) {
	for _, key := range smallOrder {
		for bit := -1; bit < 256; bit += 8 { // the key itself, then its neighbours
			near := key
			if bit >= 0 {
				near[bit/8] ^= 1 << (bit % 8)
			}
			_, err := SealKey([32]byte{1}).ECDH(must(ecdh.X25519().NewPublicKey(near[:])))
			if SmallOrder(near) != (err != nil) {
				t.Errorf("%x: SmallOrder is %v, and the agreement gives %v", near, SmallOrder(near), err)
			}
		}
	}
}

func TestEachUseOfASeedHasItsOwnKey(t *testing.T) {
	seed := [32]byte{1}
	keys := map[string]bool{string(seed[:]): true, string(SignKey(seed).Seed()): true, string(SealKey(seed).Bytes()): true, string(HolderKey(seed).Bytes()): true}
	if len(keys) != 4 {
		t.Error("two keys are the same")
	}
}
