package schemas

import "github.com/gridveil/gridveil/market"

// An Enrolment admits, replaces or revokes meters with consecutive indexes.
type Enrolment struct {
	From                     market.Slot
	First, Count, Generation int
	Holders, Names           []byte
}

func (*Enrolment) file() string { return "enrolment.v1" }
func (r *Enrolment) bind(b *binder) {
	b.slot("from", &r.From)
	b.count("first", &r.First)
	b.count("count", &r.Count)
	b.count("generation", &r.Generation)
	b.bytes("holders", &r.Holders)
	b.bytes("names", &r.Names)
}

// A Grant hands the meters of one enrolment their keys for one server.
type Grant struct {
	First, Generation int
	Sealed            []byte
}

func (*Grant) file() string { return "grant.v1" }
func (r *Grant) bind(b *binder) {
	b.count("first", &r.First)
	b.count("generation", &r.Generation)
	b.bytes("sealed", &r.Sealed)
}
