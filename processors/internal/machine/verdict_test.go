package machine

import (
	"testing"

	"github.com/gridveil/gridveil/schemas"
)

// Three servers that each list 2,304 blocks can put 3,456 on a roster. A record that is
// too large is never stored, so the round would have no end.
func TestAVerdictFitsARecordWhateverItLeavesOut(t *testing.T) {
	for _, blocks := range []int{maxInventoryBlocks, maxBlocks} {
		var v verdict
		for n := range blocks {
			for i, s := range []*meterSet{&v.invalid, &v.unchanged, &v.deferred} {
				var meters bitmap
				meters[i] = ^uint64(0)
				s.addBlock(n, meters)
			}
		}
		record, want := v.record(1), v.all()
		if size := len(schemas.Encode(record)); size > maxVerdictBytes+32 {
			t.Errorf("over %d blocks it has %d bytes", blocks, size)
		}
		var got verdict
		got.invalid, _ = decodeSet(record.Invalid)
		got.unchanged, _ = decodeSet(record.Unchanged)
		got.deferred, _ = decodeSet(record.Deferred)
		if out := got.all(); out.count != want.count || out.without(&want).count > 0 {
			t.Errorf("over %d blocks it leaves out %d meters, want %d", blocks, out.count, want.count)
		}
		if got.invalid.without(&v.invalid).count+got.unchanged.without(&v.unchanged).count > 0 {
			t.Errorf("over %d blocks it bars a meter that may count later", blocks)
		}
		if whole := got.deferred.count == v.deferred.count; whole != (blocks == maxInventoryBlocks) {
			t.Errorf("over %d blocks it defers %d meters", blocks, got.deferred.count)
		}
	}
}
