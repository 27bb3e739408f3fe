// Package market is the vocabulary that every party shares: slots, readings,
// aggregates, and who may see which cell.
package market

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The limits make overflow impossible. A cell sums at most MaxMeters readings
// of at most MaxWh, which is below 2^54 and so inside the field; a total sums
// at most MaxRegions such regions, which is below 2^62 and so inside an int64.
const (
	MaxWh        = 4_000_000_000 // one meter, one direction, one slot
	MaxMeters    = 1 << 22       // in one region
	MaxRegions   = 256
	MaxSuppliers = 255
	MaxNameBytes = 200 // of a meter, region or supplier
)

// All stands for every region or every supplier in a total.
const All = "*"

// CheckName says why name cannot name a meter, a region or a supplier.
func CheckName(name string) error {
	switch {
	case name == "":
		return errors.New("the name is empty")
	case name == All:
		return fmt.Errorf("the name %q is kept for totals", All)
	case len(name) > MaxNameBytes:
		return fmt.Errorf("the name has %d bytes, over the limit of %d", len(name), MaxNameBytes)
	case !utf8.ValidString(name):
		return errors.New("the name is not valid UTF-8")
	case strings.ContainsFunc(name, unicode.IsControl):
		return errors.New("the name has a control character")
	}
	return nil
}
