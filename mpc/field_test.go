package mpc

import (
	"bytes"
	"encoding/binary"
	"math/big"
	"slices"
	"testing"
)

var edges = []Element{0, 1, 2, 1<<29 - 1, 1<<31 - 1, 1 << 31, 1<<32 - 1, 1 << 32, 1<<52 - 1, 1 << 52, 1<<60 - 1, 1 << 60, P - 2, P - 1}

// operands returns two vectors that pair every edge with every edge, and then random values.
func operands() (a, b []Element) {
	for _, x := range edges {
		for _, y := range edges {
			a, b = append(a, x), append(b, y)
		}
	}
	return append(a, randomElements(1, 2000)...), append(b, randomElements(2, 2000)...)
}

// exactly returns the sum of the products of pairs, computed by math/big.
func exactly(pairs ...Element) Element {
	sum := new(big.Int)
	for pair := range slices.Chunk(pairs, 2) {
		x, y := new(big.Int).SetUint64(uint64(pair[0])), new(big.Int).SetUint64(uint64(pair[1]))
		sum.Add(sum, x.Mul(x, y))
	}
	return Element(sum.Mod(sum, big.NewInt(P)).Uint64())
}

func TestArithmeticAgreesWithMathBig(t *testing.T) {
	as, bs := operands()
	for i, a := range as {
		b := bs[i]
		got := []Element{add(a, b), sub(a, b), mul(a, b), reduce(^uint64(a)), reduceWide(^uint64(a), ^uint64(b))}
		want := []Element{exactly(a, 1, b, 1), exactly(a, 1, b, P-1), exactly(a, b), exactly(^a, 1), exactly(^a, 8, ^b, 1)}
		if !slices.Equal(got, want) {
			t.Fatalf("a=%d b=%d: got %v, want %v", a, b, got, want)
		}
		if a != 0 && mul(a, invert(a)) != 1 {
			t.Fatalf("%d times its inverse is not 1", a)
		}
	}
}

func TestVectorsAgreeWithMathBig(t *testing.T) { onEveryPath(t, checkVectors) }

func checkVectors(t *testing.T) {
	as, bs := operands()
	type vectorCase struct {
		name string
		do   func(dst, a, b []Element)
		want func(a, b Element) Element
	}
	cases := []vectorCase{
		{"add", addVectors, func(a, b Element) Element { return exactly(a, 1, b, 1) }},
		{"sub", subVectors, func(a, b Element) Element { return exactly(a, 1, b, P-1) }},
		{"mul", mulVectors, func(a, b Element) Element { return exactly(a, b) }},
		{"line at 2", func(dst, a, b []Element) { extendLine(dst, make([]Element, len(dst)), slices.Clone(a), b) },
			func(a, b Element) Element { return exactly(a, P-1, b, 2) }},
		{"line at 3", func(dst, a, b []Element) { extendLine(make([]Element, len(dst)), dst, slices.Clone(a), b) },
			func(a, b Element) Element { return exactly(a, P-2, b, 3) }},
	}
	for _, k := range slices.Concat(edges, randomElements(3, 1)) {
		cases = append(cases,
			vectorCase{"shift", func(dst, a, _ []Element) { shift(dst, a, k) }, func(a, _ Element) Element { return exactly(a, 1, k, 1) }},
			vectorCase{"scale", func(dst, a, _ []Element) { scale(dst, a, k) }, func(a, _ Element) Element { return exactly(a, k) }},
			vectorCase{"weigh two", func(dst, a, b []Element) { weigh(dst, []Element{k, P - 1}, [][]Element{a, b}) },
				func(a, b Element) Element { return exactly(a, k, b, P-1) }},
			vectorCase{"weigh three", func(dst, a, b []Element) { weigh(dst, []Element{k, P - 1, k}, [][]Element{a, b, a}) },
				func(a, b Element) Element { return exactly(a, k, b, P-1, a, k) }})
	}
	for _, c := range cases {
		for _, n := range []int{0, 1, 7, 8, 9, 31, len(as) - 1} {
			got := slices.Clone(as)
			c.do(got[:n], got[:n], bs[:n])
			for i := range n {
				if want := c.want(as[i], bs[i]); got[i] != want {
					t.Fatalf("%s of %d and %d, at %d of %d: got %d, want %d", c.name, as[i], bs[i], i, n, got[i], want)
				}
			}
			if !slices.Equal(got[n:], as[n:]) {
				t.Fatalf("%s wrote past %d elements", c.name, n)
			}
		}
	}
}

func TestInnerProductsNeverOverflow(t *testing.T) {
	onEveryPath(t, func(t *testing.T) {
		as, bs := operands()
		for _, n := range []int{0, 1, 8, 15, 16, 17, 31, 63, 64, 65, len(as)} {
			var pairs []Element
			for i := range n {
				pairs = append(pairs, as[i], bs[i])
			}
			if got, want := dot(as[:n], bs[:n]), exactly(pairs...); got != want {
				t.Errorf("length %d: got %d, want %d", n, got, want)
			}
		}
		for _, x := range edges {
			for _, y := range edges {
				const n = 10_001
				if got, want := dot(slices.Repeat([]Element{x}, n), slices.Repeat([]Element{y}, n)), exactly(mul(x, y), n); got != want {
					t.Errorf("products of %d and %d: got %d, want %d", x, y, got, want)
				}
			}
		}
	})
}

func TestEncodingIsLittleEndianAndCanonical(t *testing.T) {
	if got, want := AppendElements([]byte{9}, []Element{0x0102}), []byte{9, 2, 1, 0, 0, 0, 0, 0, 0}; !bytes.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	onEveryPath(t, func(t *testing.T) {
		v := slices.Concat(edges, edges[:7])
		got := make([]Element, len(v))
		if err := ReadElements(got, AppendElements(nil, v)); err != nil || !slices.Equal(got, v) {
			t.Errorf("got %v, %v, want %v", got, err, v)
		}
		if ReadElements(got, AppendElements(nil, v)[1:]) == nil || ReadElements(got[1:], AppendElements(nil, v)) == nil {
			t.Error("a wrong length was accepted")
		}
		for at := range v {
			for _, bad := range []Element{P, P + 1, 1 << 63, 1<<64 - 1} {
				if ReadElements(got, AppendElements(nil, slices.Replace(slices.Clone(v), at, at+1, bad))) == nil {
					t.Errorf("%d at %d was accepted", bad, at)
				}
			}
		}
	})
}

func TestRandomBytesGiveTheirLow61Bits(t *testing.T) {
	onEveryPath(t, func(t *testing.T) {
		words := slices.Repeat([]Element{P, 1<<64 - 1, 1<<61 + 5, P - 1, 1<<64 - 2}, 3)
		got := make([]Element, len(words))
		ElementsFromRandom(got, AppendElements(nil, words))
		if want := slices.Repeat([]Element{0, 0, 5, P - 1, P - 1}, 3); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

func FuzzReadElements(f *testing.F) {
	f.Add(AppendElements(nil, edges))
	f.Add(AppendElements(nil, slices.Repeat([]Element{1, P}, 5)))
	f.Add([]byte{1, 2, 3})
	f.Fuzz(func(t *testing.T, src []byte) {
		valid := len(src)%ElementSize == 0
		for word := range slices.Chunk(src, ElementSize) {
			valid = valid && binary.LittleEndian.Uint64(word) < P
		}
		v := make([]Element, len(src)/ElementSize)
		if err := ReadElements(v, src); (err == nil) != valid {
			t.Fatalf("valid is %v, but the error is %v", valid, err)
		}
		if valid && !bytes.Equal(AppendElements(nil, v), src) {
			t.Fatal("the elements encode to other bytes")
		}
	})
}

// BenchmarkNIAARow is the field arithmetic that one reading costs a meter and three servers.
func BenchmarkNIAARow(b *testing.B) {
	onEveryPath(b, func(b *testing.B) {
		const width = 40
		secret, sum, row := randomElements(1, width), make([]Element, width), make([]Element, width)
		shares := [][]Element{make([]Element, width), make([]Element, width), make([]Element, width)}
		random, wire := AppendElements(nil, randomElements(2, width)), []byte(nil)
		dealer := NewDealer(Scheme{3, 1})
		for b.Loop() {
			ElementsFromRandom(shares[0], random)
			dealer.Complete(secret, shares)
			ElementsFromRandom(row, random)
			AddTo(sum, row)
			for _, share := range shares[1:] {
				wire = AppendElements(wire[:0], share)
				if err := ReadElements(row, wire); err != nil {
					b.Fatal(err)
				}
				AddTo(sum, row)
			}
		}
	})
}
