package schemas_test

import (
	"fmt"
	"log"
	"time"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// A program with a Kafka client of its own decodes the values of its recipient's topic.
func Example() {
	value := schemas.Encode(&schemas.Aggregate{
		Slot: 1767268800, Length: 15 * time.Minute, Region: "A", Supplier: "S1",
		Import: market.Figure{Wh: 14509, Meters: 116, Status: market.OK},
		Export: market.Figure{Status: market.Withheld},
	})

	fmt.Println(schemas.Topics("gridveil").Aggregates(market.Party{Role: market.DNO, Name: "A"}))
	row, err := schemas.DecodeAs[*schemas.Aggregate](value)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(row.Slot, row.Supplier, row.Import.Wh, row.Export.Status)
	// Output:
	// gridveil.aggregates.dno-A
	// 2026-01-01T12:00:00Z S1 14509 withheld
}
