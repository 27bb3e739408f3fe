//go:build !purego

#include "textflag.h"

// AVX2 field arithmetic, four elements at a time. No branch or address depends
// on a value. CX is the number of elements to do, AX the number done, and every
// lane of Y14 holds P.

// BEGIN rounds CX down to whole registers. It jumps to done if that leaves none,
// or if there is no AVX2.
#define BEGIN \
	XORQ AX, AX; \
	CMPB ·useVectorUnit(SB), $0; \
	JEQ  done; \
	ANDQ $-4, CX; \
	JEQ  done; \
	VPCMPEQQ Y14, Y14, Y14; \
	VPSRLQ   $3, Y14, Y14

#define REPEAT \
	ADDQ $4, AX; \
	CMPQ AX, CX; \
	JLT  loop; \
	VZEROUPPER

// REDUCE_ONCE reduces x < 2P: it keeps x where x - P is negative.
#define REDUCE_ONCE(x, t) \
	VPSUBQ    Y14, x, t; \
	VBLENDVPD t, x, t, x

// REDUCE reduces any x.
#define REDUCE(x, t) \
	VPSRLQ $61, x, t; \
	VPAND  Y14, x, x; \
	VPADDQ t, x, x; \
	REDUCE_ONCE(x, t)

// SUBTRACT sets x to x - y, adding P where that is negative.
#define SUBTRACT(y, x, t) \
	VPSUBQ    y, x, x; \
	VPADDQ    Y14, x, t; \
	VBLENDVPD x, t, x, x

// MULTIPLY sets a to a number below 2^63 that is congruent to a*b, where bHigh
// is b>>32. It uses Y4 to Y6. From 32-bit halves, a*b = h*2^64 + m*2^32 + l with
// h < 2^58 and m < 2^62. As 2^61 = 1, that is the sum of 8h, m>>29, (m<<32)&P,
// l>>61 and l&P: three terms below 2^61 and two below 2^33.
#define MULTIPLY(b, bHigh, a) \
	VPSRLQ   $32, a, Y4; \
	VPMULUDQ b, Y4, Y5; \
	VPMULUDQ bHigh, a, Y6; \
	VPADDQ   Y6, Y5, Y5; \
	VPMULUDQ bHigh, Y4, Y4; \
	VPMULUDQ b, a, a; \
	VPSLLQ   $3, Y4, Y4; \
	VPSRLQ   $29, Y5, Y6; \
	VPADDQ   Y6, Y4, Y4; \
	VPSLLQ   $32, Y5, Y5; \
	VPAND    Y14, Y5, Y5; \
	VPADDQ   Y5, Y4, Y4; \
	VPSRLQ   $61, a, Y6; \
	VPAND    Y14, a, a; \
	VPADDQ   Y6, a, a; \
	VPADDQ   Y4, a, a

// func fastAdd(dst, a, b []Element) int
TEXT ·fastAdd(SB), NOSPLIT, $0-80
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ a_base+24(FP), SI
	MOVQ b_base+48(FP), DX
	BEGIN

loop:
	VMOVDQU (SI)(AX*8), Y0
	VPADDQ  (DX)(AX*8), Y0, Y0
	REDUCE_ONCE(Y0, Y1)
	VMOVDQU Y0, (DI)(AX*8)
	REPEAT

done:
	MOVQ AX, ret+72(FP)
	RET

// func fastSub(dst, a, b []Element) int
TEXT ·fastSub(SB), NOSPLIT, $0-80
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ a_base+24(FP), SI
	MOVQ b_base+48(FP), DX
	BEGIN

loop:
	VMOVDQU (SI)(AX*8), Y0
	SUBTRACT((DX)(AX*8), Y0, Y1)
	VMOVDQU Y0, (DI)(AX*8)
	REPEAT

done:
	MOVQ AX, ret+72(FP)
	RET

// func fastMul(dst, a, b []Element) int
TEXT ·fastMul(SB), NOSPLIT, $0-80
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ a_base+24(FP), SI
	MOVQ b_base+48(FP), DX
	BEGIN

loop:
	VMOVDQU (SI)(AX*8), Y0
	VMOVDQU (DX)(AX*8), Y1
	VPSRLQ  $32, Y1, Y2
	MULTIPLY(Y1, Y2, Y0)
	REDUCE(Y0, Y1)
	VMOVDQU Y0, (DI)(AX*8)
	REPEAT

done:
	MOVQ AX, ret+72(FP)
	RET

// func fastShift(dst, a []Element, k Element) int
TEXT ·fastShift(SB), NOSPLIT, $0-64
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ a_base+24(FP), SI
	BEGIN
	VPBROADCASTQ k+48(FP), Y2

loop:
	VPADDQ  (SI)(AX*8), Y2, Y0
	REDUCE_ONCE(Y0, Y1)
	VMOVDQU Y0, (DI)(AX*8)
	REPEAT

done:
	MOVQ AX, ret+56(FP)
	RET

// func fastScale(dst, a []Element, k Element) int
TEXT ·fastScale(SB), NOSPLIT, $0-64
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ a_base+24(FP), SI
	BEGIN
	VPBROADCASTQ k+48(FP), Y8
	VPSRLQ       $32, Y8, Y9

loop:
	VMOVDQU (SI)(AX*8), Y0
	MULTIPLY(Y8, Y9, Y0)
	REDUCE(Y0, Y1)
	VMOVDQU Y0, (DI)(AX*8)
	REPEAT

done:
	MOVQ AX, ret+56(FP)
	RET

// ADD_PRODUCT splits the factors at an offset into 31 low bits and 30 high ones,
// by the mask in Y13. Their product is h*2^62 + m*2^31 + l, with h < 2^60 and both
// m and l below 2^62. It adds l to Y8, m to Y9 and h to Y10, which have room for four.
#define ADD_PRODUCT(offset) \
	VMOVDQU  offset(SI)(AX*8), Y0; \
	VMOVDQU  offset(DX)(AX*8), Y1; \
	VPSRLQ   $31, Y0, Y2; \
	VPSRLQ   $31, Y1, Y4; \
	VPAND    Y13, Y0, Y0; \
	VPAND    Y13, Y1, Y1; \
	VPMULUDQ Y0, Y1, Y5; \
	VPMULUDQ Y0, Y4, Y0; \
	VPMULUDQ Y2, Y1, Y1; \
	VPMULUDQ Y2, Y4, Y2; \
	VPADDQ   Y5, Y8, Y8; \
	VPADDQ   Y1, Y0, Y0; \
	VPADDQ   Y0, Y9, Y9; \
	VPADDQ   Y2, Y10, Y10

// func fastDot(lanes *[4]Element, a, b []Element) int
//
// It reduces once for four registers of products. As 2^61 = 1, their sum is that
// of 2h, m>>30, (m<<31)&P, l>>61 and l&P, which is below 6*2^61 + 2^35. The sum so
// far in Y3 stays below 2^61 + 8, so the two fit.
TEXT ·fastDot(SB), NOSPLIT, $0-64
	MOVQ   lanes+0(FP), DI
	MOVQ   a_base+8(FP), SI
	MOVQ   a_len+16(FP), CX
	MOVQ   b_base+32(FP), DX
	ANDQ   $-16, CX
	BEGIN
	VPSRLQ $30, Y14, Y13
	VPXOR  Y3, Y3, Y3

loop:
	VPXOR   Y8, Y8, Y8
	VPXOR   Y9, Y9, Y9
	VPXOR   Y10, Y10, Y10
	ADD_PRODUCT(0)
	ADD_PRODUCT(32)
	ADD_PRODUCT(64)
	ADD_PRODUCT(96)
	VPADDQ  Y10, Y10, Y10
	VPSRLQ  $30, Y9, Y0
	VPSLLQ  $31, Y9, Y9
	VPAND   Y14, Y9, Y9
	VPSRLQ  $61, Y8, Y1
	VPAND   Y14, Y8, Y8
	VPADDQ  Y0, Y9, Y9
	VPADDQ  Y1, Y8, Y8
	VPADDQ  Y9, Y10, Y10
	VPADDQ  Y8, Y10, Y10
	VPADDQ  Y10, Y3, Y3
	VPSRLQ  $61, Y3, Y1
	VPAND   Y14, Y3, Y3
	VPADDQ  Y1, Y3, Y3
	ADDQ    $16, AX
	CMPQ    AX, CX
	JLT     loop
	REDUCE_ONCE(Y3, Y1)
	VMOVDQU Y3, (DI)
	VZEROUPPER

done:
	MOVQ AX, ret+56(FP)
	RET

// func fastWeighTwo(dst, a, b []Element, wa, wb Element) int
TEXT ·fastWeighTwo(SB), NOSPLIT, $0-96
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ a_base+24(FP), SI
	MOVQ b_base+48(FP), DX
	BEGIN
	VPBROADCASTQ wa+72(FP), Y8
	VPBROADCASTQ wb+80(FP), Y10
	VPSRLQ       $32, Y8, Y9
	VPSRLQ       $32, Y10, Y11

loop:
	VMOVDQU (SI)(AX*8), Y0
	VMOVDQU (DX)(AX*8), Y1
	MULTIPLY(Y8, Y9, Y0)
	MULTIPLY(Y10, Y11, Y1)
	VPADDQ  Y1, Y0, Y0
	REDUCE(Y0, Y1)
	VMOVDQU Y0, (DI)(AX*8)
	REPEAT

done:
	MOVQ AX, ret+88(FP)
	RET

// func fastExtendLine(next, last, at0, at1 []Element) int
TEXT ·fastExtendLine(SB), NOSPLIT, $0-104
	MOVQ next_base+0(FP), DI
	MOVQ next_len+8(FP), CX
	MOVQ last_base+24(FP), BX
	MOVQ at0_base+48(FP), SI
	MOVQ at1_base+72(FP), DX
	BEGIN

loop:
	VMOVDQU (DX)(AX*8), Y0
	VMOVDQU Y0, Y2
	SUBTRACT((SI)(AX*8), Y2, Y1)
	VPADDQ  Y2, Y0, Y0
	REDUCE_ONCE(Y0, Y1)
	VMOVDQU Y0, (DI)(AX*8)
	VPADDQ  Y2, Y0, Y0
	REDUCE_ONCE(Y0, Y1)
	VMOVDQU Y0, (BX)(AX*8)
	REPEAT

done:
	MOVQ AX, ret+96(FP)
	RET

// func fastFromRandom(dst []Element, random []byte) int
TEXT ·fastFromRandom(SB), NOSPLIT, $0-56
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ random_base+24(FP), SI
	BEGIN

loop:
	VPAND   (SI)(AX*8), Y14, Y0
	REDUCE_ONCE(Y0, Y1)
	VMOVDQU Y0, (DI)(AX*8)
	REPEAT

done:
	MOVQ AX, ret+48(FP)
	RET

// func fastRead(dst []Element, src []byte) int
TEXT ·fastRead(SB), NOSPLIT, $0-56
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ src_base+24(FP), SI
	BEGIN
	VPSRLQ $60, Y14, Y3 // 1
	VPXOR  Y2, Y2, Y2   // every x and x+1, or-ed

loop:
	VMOVDQU (SI)(AX*8), Y0
	VMOVDQU Y0, (DI)(AX*8)
	VPADDQ  Y3, Y0, Y1
	VPOR    Y1, Y0, Y0
	VPOR    Y0, Y2, Y2
	VPTEST  Y2, Y14
	SETCS   DX // no bit so far is outside P's
	REPEAT
	MOVBQZX DX, DX
	IMULQ   DX, AX

done:
	MOVQ AX, ret+48(FP)
	RET
