package market

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
)

// A Flow is one direction of a reading. With no Supplier the meter has no
// reading in that direction and is not counted there; zero Wh is a reading.
//
// A flow is the secret that gridveil keeps, so it prints, logs and marshals as
// "[secret]". Name its fields to get at them.
type Flow struct {
	Supplier string
	Wh       int64
}

// Format hides the flow from package fmt.
func (Flow) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "[secret]") }

// MarshalText hides the flow from structured logs, also inside another value.
func (Flow) MarshalText() ([]byte, error) { return []byte("[secret]"), nil }

// A Reading is what one meter measured in one slot. It prints without its flows.
type Reading struct {
	Meter  string
	Region string
	Slot   Slot
	Import Flow
	Export Flow
}

// String names the reading and hides its flows.
func (r Reading) String() string {
	return fmt.Sprintf("reading of meter %q in region %q at %s", r.Meter, r.Region, r.Slot)
}

// Format prints as String does under any verb. Without it, a verb that does not
// suit a pointer to a reading would make fmt print the fields.
func (r Reading) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, r.String()) }

// LogValue hides the flows from structured logs.
func (r Reading) LogValue() slog.Value { return slog.StringValue(r.String()) }

// Check says why the flow cannot be counted, without repeating it.
func (f Flow) Check() error {
	switch {
	case f.Wh < 0:
		return errors.New("the energy is negative")
	case f.Wh > MaxWh:
		return fmt.Errorf("the energy is over the limit of %d Wh a slot", int64(MaxWh))
	case f.Supplier == "" && f.Wh != 0:
		return errors.New("the energy has no supplier")
	}
	return nil
}
