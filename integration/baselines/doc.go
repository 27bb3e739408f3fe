// Package baselines benchmarks other ways to sum readings in private, on the
// same readings as gridveil's NIAA: DEP2SA's Paillier encryption, and Prio3
// SumVec. It is all in test files, so none of it reaches the binary.
//
//	go test ./integration/baselines -run '^$' -bench .
//
// One operation is one reading, with both directions, on one core, with no
// transport or sealing. Prio3 also proves that its input is in range, which
// neither of the others does.
package baselines
