// Package derive turns a seed into keys, with one HKDF label for each use.
package derive

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"slices"
)

// Key returns 32 bytes for the use that label names.
func Key(secret, salt []byte, label string) []byte {
	return must(hkdf.Key(sha256.New, secret, salt, "gridveil v1 "+label, 32))
}

// SignKey signs a party's public statements.
func SignKey(seed [32]byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(Key(seed[:], nil, "sign"))
}

// SealKey agrees a key with each other party.
func SealKey(seed [32]byte) *ecdh.PrivateKey {
	return must(ecdh.X25519().NewPrivateKey(Key(seed[:], nil, "seal")))
}

// HolderKey receives a meter's keys from the servers.
func HolderKey(seed [32]byte) *ecdh.PrivateKey {
	return must(ecdh.X25519().NewPrivateKey(Key(seed[:], nil, "holder")))
}

// smallOrder holds every X25519 encoding of a point of order 1, 2, 4 or 8.
var smallOrder = func() (keys [][32]byte) {
	for _, text := range []string{
		"0000000000000000000000000000000000000000000000000000000000000000",
		"0100000000000000000000000000000000000000000000000000000000000000",
		"e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
		"5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
		"ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f", // p − 1
		"edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f", // p
		"eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f", // p + 1
	} {
		keys = append(keys, [32]byte(must(hex.DecodeString(text))))
	}
	return keys
}()

// SmallOrder reports whether every key agreement with a public key would fail.
// It lets such a key be refused where it enters, at no cost of an agreement.
func SmallOrder(public [32]byte) bool {
	public[31] &= 0x7f // X25519 ignores this bit
	return slices.Contains(smallOrder, public)
}

// AES returns the block cipher under a key of 16 or 32 bytes.
func AES(key []byte) cipher.Block { return must(aes.NewCipher(key)) }

// GCM returns AES-GCM under a key of 16 or 32 bytes.
func GCM(key []byte) cipher.AEAD { return must(cipher.NewGCM(AES(key))) }

// must is for calls that fail only on a wrong length, which is fixed here.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
