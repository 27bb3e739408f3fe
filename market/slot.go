package market

import (
	"fmt"
	"strings"
	"time"
)

// A Slot is one settlement interval, named by its start in Unix seconds.
// Slots of one length lie on a grid that starts at midnight UTC.
type Slot int64

// MaxSlot is the end of the slot range, which covers the years 1970 to 2199.
const MaxSlot Slot = 7_258_118_400

// SlotAt returns the slot of the given length that contains t. The length must
// pass CheckSlotLength.
func SlotAt(t time.Time, length time.Duration) Slot {
	seconds := int64(length / time.Second)
	return Slot(t.Unix() - (t.Unix()%seconds+seconds)%seconds)
}

// Time returns the slot's start in UTC.
func (s Slot) Time() time.Time { return time.Unix(int64(s), 0).UTC() }

// Add returns the slot that starts d later.
func (s Slot) Add(d time.Duration) Slot { return s + Slot(d/time.Second) }

// String returns the slot's start in RFC 3339 form.
func (s Slot) String() string { return s.Time().Format(time.RFC3339) }

// MarshalText writes the form of String.
func (s Slot) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads a start in RFC 3339 form. It also takes a space for the T,
// and an offset without its colon.
func (s *Slot) UnmarshalText(text []byte) error {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700"} {
		if t, err := time.Parse(layout, strings.Replace(string(text), " ", "T", 1)); err == nil && t.Nanosecond() == 0 {
			*s = Slot(t.Unix())
			return nil
		}
	}
	return fmt.Errorf("%q is no slot start: write it like 2026-01-31T12:15:00Z", text)
}

// Check says why s is no slot of the given length.
func (s Slot) Check(length time.Duration) error {
	if err := CheckSlotLength(length); err != nil {
		return err
	}
	if s < 0 || s >= MaxSlot {
		return fmt.Errorf("the start %s is outside the years 1970 to 2199", s)
	}
	if int64(s)%int64(length/time.Second) != 0 {
		return fmt.Errorf("the start %s is off the grid of %s slots", s, length)
	}
	return nil
}

// CheckSlotLength says why slots cannot have the given length.
func CheckSlotLength(length time.Duration) error {
	if length < time.Second || length%time.Second != 0 || (24*time.Hour)%length != 0 {
		return fmt.Errorf("a slot of %s is impossible: take whole seconds that divide a day, such as 15m, 30m or 1h", length)
	}
	return nil
}
