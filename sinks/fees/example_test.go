package fees_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/sinks/fees"
)

func ExampleSettle() {
	rates, err := fees.ReadRates(context.Background(), "testdata/example/rates.csv", fees.FileOptions{})
	if err != nil {
		log.Fatal(err)
	}
	statement, err := fees.Settle([]market.Aggregate{{
		Slot:   market.SlotAt(time.Date(2025, 6, 2, 16, 0, 0, 0, time.UTC), 30*time.Minute),
		Length: 30 * time.Minute, Region: "A", Supplier: "S1",
		Import: market.Figure{Wh: 200_000, Meters: 480, Status: market.OK},
		Export: market.Figure{Wh: 10_000, Meters: 60, Status: market.OK},
	}}, fees.Terms{Zone: time.UTC, Rates: rates})
	if err != nil {
		log.Fatal(err)
	}
	for _, line := range statement.Lines {
		fmt.Println(line.Item, line.Quantity, line.Unit, "at", line.Rate, "is", line.Amount)
	}
	fmt.Println("total", statement.Total().StringFixed(2))
	// Output:
	// import 200 kWh at 0.15 is 30
	// export 10 kWh at -0.08 is -0.8
	// standing 10 meter-day at 0.1 is 1
	// total 30.20
}
