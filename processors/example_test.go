package processors_test

import (
	"context"
	"log"

	"github.com/gridveil/gridveil/processors"
)

// A server needs the public deployment and its own secret, which a program gets
// from deployment.Load and deployment.LoadSecret.
func Example() {
	ctx, stop := context.WithCancel(context.Background())
	public, secret, kafka, showTotal := exampleMarket(stop)

	server, err := processors.New(processors.Config{Deployment: public, Secret: secret, Kafka: kafka, Alone: true})
	if err != nil {
		log.Fatal(err)
	}
	if err := server.Run(ctx); err != nil { // nil once ctx ends
		log.Fatal(err)
	}

	showTotal()
	// Output: 337 Wh from 2 meters, confirmed: true
}
