package mpc

import "math/bits"

// P is the field's modulus, the Mersenne prime 2^61 − 1.
const P = 1<<61 - 1

// ElementSize is the length of an encoded Element, in bytes.
const ElementSize = 8

// An Element is an integer modulo P. It is always less than P.
type Element uint64

// reduceOnce reduces x < 2P. If x < P then x − P wraps around and is the larger.
func reduceOnce(x uint64) Element { return Element(min(x, x-P)) }

// reduce reduces any x. As 2^61 = 1, the top three bits count as units, and the
// sum is at most P + 7.
func reduce(x uint64) Element { return reduceOnce(x&P + x>>61) }

// reduceWide reduces hi·2^64 + lo by adding its 61-bit digits, which come to
// less than 2^63.
func reduceWide(hi, lo uint64) Element {
	return reduce(lo&P + (hi<<3|lo>>61)&P + hi>>58)
}

func add(a, b Element) Element { return reduceOnce(uint64(a + b)) }

func sub(a, b Element) Element { return reduceOnce(uint64(a + P - b)) }

// mul needs one reduction only: the product is below P·2^61, so its high digit
// is below P and its low digit at most P.
func mul(a, b Element) Element {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	return reduceOnce(lo&P + (hi<<3 | lo>>61))
}

// mulAdd returns hi·2^64 + lo + a·b. A product is below 2^122, so 64 of them
// fit before a reduction is due.
func mulAdd(hi, lo uint64, a, b Element) (uint64, uint64) {
	h, l := bits.Mul64(uint64(a), uint64(b))
	lo, carry := bits.Add64(lo, l, 0)
	hi, _ = bits.Add64(hi, h, carry)
	return hi, lo
}

// invert returns a^(P−2), which is 1/a for any a but 0.
func invert(a Element) Element {
	result := Element(1)
	for e := uint64(P - 2); e > 0; e >>= 1 {
		if e&1 == 1 {
			result = mul(result, a)
		}
		a = mul(a, a)
	}
	return result
}
