//go:build !purego

package mpc

import "golang.org/x/sys/cpu"

// useVectorUnit is a variable so that tests can run the portable code too.
var useVectorUnit = cpu.X86.HasAVX2

// Each function does what its namesake in vector.go does, to as many leading
// elements as fill whole registers, and returns how many that is. No operand may
// be shorter than the first. fastRead returns 0 if a value is outside the field.

//go:noescape
func fastAdd(dst, a, b []Element) int

//go:noescape
func fastSub(dst, a, b []Element) int

//go:noescape
func fastMul(dst, a, b []Element) int

//go:noescape
func fastShift(dst, a []Element, k Element) int

//go:noescape
func fastScale(dst, a []Element, k Element) int

// fastDot leaves four terms of the inner product in lanes. It takes four
// registers at a time.
//
//go:noescape
func fastDot(lanes *[4]Element, a, b []Element) int

//go:noescape
func fastWeighTwo(dst, a, b []Element, wa, wb Element) int

//go:noescape
func fastExtendLine(next, last, at0, at1 []Element) int

//go:noescape
func fastFromRandom(dst []Element, random []byte) int

//go:noescape
func fastRead(dst []Element, src []byte) int
