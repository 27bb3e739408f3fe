// Package refusals names the reasons for which a party leaves a record or a
// share unused, and counts them.
package refusals

import (
	"errors"
	"maps"
	"sync"

	"github.com/gridveil/gridveil/internal/protocol/keys"
)

// MaxNamed is how many meters a notice names. A reader ignores one with more.
const MaxNamed = 4096

// The reasons are metric labels, so they never change.
const (
	Malformed   = "malformed"           // not a record that belongs in the topic
	Oversized   = "oversized"           // past the limit on a record or a batch
	Misplaced   = "misplaced"           // in another region's partition, or off the slot grid
	Forged      = "bad_seal"            // the seal or signature does not hold
	Stranger    = "unknown_sender"      // the sender has no such role in that slot
	Mismatch    = "deployment_mismatch" // the sender read other keys or terms
	Unenrolled  = "unenrolled"          // the meter is not enrolled, or revoked
	Replayed    = "replayed"            // already held, counted or acted on
	Conflicting = "conflicting"         // a second, different sharing from one meter
	Future      = "far_future"          // the slot lies too far ahead
	TooLate     = "too_late"            // the slot has expired
	TooMany     = "too_many_windows"    // past the limit on open windows
	Invalid     = "invalid"             // authentic, but against the protocol
	TooFew      = "too_few_holders"     // the meter's sharing reached too few servers
	FailedCheck = "failed_check"        // an attempt ended because a server deviated
	BadReading  = "bad_reading"         // its shape or range is wrong, or its correction moves it to another cell
	KeysLost    = "keys_lost"           // too few servers still have the key to a window's held energy
)

// Of returns the reason for an error of package keys or schemas.
func Of(err error) string {
	switch {
	case errors.Is(err, keys.ErrForged):
		return Forged
	case errors.Is(err, keys.ErrStranger):
		return Stranger
	case errors.Is(err, keys.ErrMismatch):
		return Mismatch
	}
	return Malformed
}

// A Tally counts refusals by reason. Goroutines may share it.
type Tally struct {
	mu     sync.Mutex
	counts map[string]int64
}

// Add counts n refusals and returns the reason's new total.
func (t *Tally) Add(reason string, n int) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int64{}
	}
	t.counts[reason] += int64(n)
	return t.counts[reason]
}

// Counts returns a copy of the counts.
func (t *Tally) Counts() map[string]int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.counts)
}
