package schemas

// These records are the bodies of the Signed records in the control topic.

// A Holding states which sharings one server holds that no roster has counted.
type Holding struct {
	Round         int
	Incarnation   [16]byte
	Cut, Roll     int64
	Spans, Blocks []byte
}

func (*Holding) file() string { return "holding.v1" }
func (r *Holding) bind(b *binder) {
	b.count("round", &r.Round)
	b.fixed("incarnation", r.Incarnation[:])
	field(b, "cut", &r.Cut)
	field(b, "roll", &r.Roll)
	b.bytes("spans", &r.Spans)
	b.bytes("blocks", &r.Blocks)
}

// A Detail lists the sharing ids in blocks where holdings differ.
type Detail struct {
	Round  int
	Blocks []byte
}

func (*Detail) file() string { return "detail.v1" }
func (r *Detail) bind(b *binder) {
	b.count("round", &r.Round)
	b.bytes("blocks", &r.Blocks)
}

// A Roster fixes the meters of one round by naming the holdings it rests on.
type Roster struct {
	Round   int
	Servers Servers
	Digest  [32]byte
}

func (*Roster) file() string { return "roster.v1" }
func (r *Roster) bind(b *binder) {
	b.count("round", &r.Round)
	b.servers("servers", &r.Servers)
	b.fixed("digest", r.Digest[:])
}

// Ready is a server's offer to join an attempt.
type Ready struct {
	Round, Attempt int
	Incarnation    [16]byte
	Empty          bool
}

func (*Ready) file() string { return "ready.v1" }
func (r *Ready) bind(b *binder) {
	b.count("round", &r.Round)
	b.count("attempt", &r.Attempt)
	b.fixed("incarnation", r.Incarnation[:])
	field(b, "empty", &r.Empty)
}

// An Attempt starts one computation over a roster.
type Attempt struct {
	Round, Attempt int
	Servers, Empty Servers
	Incarnations   []byte
}

func (*Attempt) file() string { return "attempt.v1" }
func (r *Attempt) bind(b *binder) {
	b.count("round", &r.Round)
	b.count("attempt", &r.Attempt)
	b.servers("servers", &r.Servers)
	b.servers("empty", &r.Empty)
	b.bytes("incarnations", &r.Incarnations)
}

// Done states that a server has stored all its outputs of an attempt.
type Done struct{ Round, Attempt int }

func (*Done) file() string { return "done.v1" }
func (r *Done) bind(b *binder) {
	b.count("round", &r.Round)
	b.count("attempt", &r.Attempt)
}

// An Expiry is a server's vote to take no more readings for a slot.
type Expiry struct{ Rounds int }

func (*Expiry) file() string     { return "expiry.v1" }
func (r *Expiry) bind(b *binder) { b.count("rounds", &r.Rounds) }

// A Checkpoint is what a server must remember of the control records that it
// no longer reads.
type Checkpoint struct {
	Expired []byte
	Resume  int64
}

func (*Checkpoint) file() string { return "checkpoint.v1" }
func (r *Checkpoint) bind(b *binder) {
	b.bytes("expired", &r.Expired)
	field(b, "resume", &r.Resume)
}
