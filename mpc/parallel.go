package mpc

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// tileLength is how many elements a worker handles at a time: a few such
// vectors fit in the first-level cache. It decides which stream masks which
// element, so all servers must agree on it.
const tileLength = 1024

// A worker is the scratch memory of one goroutine.
type worker struct{ vectors [MaxServers][]Element }

// vector returns the i-th scratch vector, with n elements of any value.
func (w *worker) vector(i, n int) []Element {
	w.vectors[i] = resize(w.vectors[i], n)
	return w.vectors[i]
}

// parallel calls do for 0 to n − 1 on every core, and returns when all are done.
func (s *Session) parallel(n int, do func(w *worker, i int)) {
	cores := 1
	if n > 1 {
		cores = min(n, runtime.GOMAXPROCS(0))
	}
	for len(s.workers) < cores {
		s.workers = append(s.workers, new(worker))
	}
	var next atomic.Int64
	work := func(w *worker) {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			do(w, i)
		}
	}
	var others sync.WaitGroup
	for _, w := range s.workers[1:cores] {
		others.Go(func() { work(w) })
	}
	work(s.workers[0])
	others.Wait()
}
