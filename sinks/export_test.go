package sinks

import "time"

// TimeOutSoon makes the broker abort a transaction after a short pause.
func TimeOutSoon(s *Sink) { s.transactionTimeout = 300 * time.Millisecond }

// TidyAlways makes a sink free slots and commit offsets at every turn.
func TidyAlways(s *Sink) { s.tidyEvery = 0 }
