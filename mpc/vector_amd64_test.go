//go:build !purego

package mpc

// onEveryPath runs do on the assembly, if this processor can, and on the portable code.
func onEveryPath[T interface{ Run(string, func(T)) bool }](t T, do func(T)) {
	if useVectorUnit {
		t.Run("avx2", do)
		useVectorUnit = false
		defer func() { useVectorUnit = true }()
	}
	t.Run("portable", do)
}
