package meterfile_test

import (
	"context"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/gridveil/gridveil/producers/meterfile"
)

func ExampleRead() {
	export := `Datum;Von;Bis;Bezug (kWh)
18.06.2024;14:00;14:15;0,120
18.06.2024;14:15;14:30;0,121
`
	set, err := meterfile.Read(context.Background(), []string{"-"}, meterfile.Options{
		Stdin: strings.NewReader(export), Slot: 30 * time.Minute, Timezone: "Europe/Berlin",
		Meter: "home", Region: "A", Supplier: "S1",
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, slot := range set.Slots() {
		for r := range set.Readings(slot) {
			fmt.Println(r.Meter, r.Slot, r.Import.Wh, "Wh")
		}
	}
	// Output: home 2024-06-18T12:00:00Z 241 Wh
}
