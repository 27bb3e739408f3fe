package market_test

import (
	"fmt"
	"log"
	"time"

	"github.com/gridveil/gridveil/market"
)

func Example() {
	slot := market.SlotAt(time.Date(2026, 1, 1, 12, 7, 30, 0, time.UTC), 15*time.Minute)
	reading := market.Reading{Meter: "M1", Region: "A", Slot: slot, Import: market.Flow{Supplier: "S1", Wh: 241}}
	fmt.Println(reading, reading.Import)

	dno, err := market.ParseParty("dno-A")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(dno.Sees("A", "S1"), dno.Sees("A", market.All), dno.Sees("B", "S1"))
	// Output:
	// reading of meter "M1" in region "A" at 2026-01-01T12:00:00Z [secret]
	// true true false
}
