package host

import (
	"os"
	"runtime"
)

const heapFloor = 128 << 20

// FloorHeap makes the garbage collector wait for about 128 MiB of garbage, until
// release is called. Each share costs an AES key schedule on the heap while
// little stays live, so it would otherwise run every few thousand shares. The
// block that it holds is never used, so fresh memory does not become resident.
func FloorHeap() (release func()) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return func() {} // the operator has chosen
	}
	block := make([]byte, heapFloor)
	return func() { runtime.KeepAlive(block) }
}
