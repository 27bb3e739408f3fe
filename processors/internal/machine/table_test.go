package machine

import (
	"slices"
	"testing"

	"github.com/gridveil/gridveil/mpc"
)

func TestATableHasItsMetersRowsInOrderAndZerosForThoseItLacks(t *testing.T) {
	m, c := new(Machine), &collection{width: 2, idSize: shortID}
	for _, meter := range []uint32{5, 9, 1, 3, blockSize + 2} {
		m.keep(c, share{meter: meter, row: []mpc.Element{mpc.Element(meter), 7}})
	}
	var wanted meterSet
	for _, meter := range []uint32{1, 2, 3, 5, blockSize, blockSize + 2} {
		wanted.add(meter)
	}
	want := []mpc.Element{1, 7, 0, 0, 3, 7, 5, 7, 0, 0, blockSize + 2, 7}
	if got := slices.Concat(c.table(&wanted).pages...); !slices.Equal(got, want) {
		t.Errorf("the rows are %v, want %v", got, want)
	}
}
