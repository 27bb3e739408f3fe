package deployment_test

import (
	"fmt"
	"log"

	"github.com/gridveil/gridveil/deployment"
	"github.com/gridveil/gridveil/market"
)

// A new party makes its secret, and hands only the public half to the market.
func Example() {
	public, err := deployment.Load("testdata/v1/deployment.json")
	if err != nil {
		log.Fatal(err)
	}
	secret := deployment.NewSecret(market.Party{Role: market.Supplier, Name: "S4"})
	member := secret.Member()
	member.From = 1798761600 // 2027-01-01T00:00:00Z

	public.Members = append(public.Members, member)
	fmt.Println(public.Check())
	public.Suppliers = append(public.Suppliers, deployment.Supplier{Name: "S4", From: member.From})
	fmt.Println(public.Check(), secret)
	// Output:
	// member supplier-S4: no supplier has that name when the key starts
	// <nil> secret of supplier-S4
}
