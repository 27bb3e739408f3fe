package schemas

// These records are the contents of the Sealed records in an outputs topic.

// An Output is one server's shares of one recipient's cells in one region. A
// supplier has one cell there; the TSO and the DNO have one for each supplier,
// in the deployment's order.
type Output struct {
	Revision         int
	Servers          Servers
	Terms            [32]byte
	CountsOpened     bool
	Withheld, Shares []byte
}

func (*Output) file() string { return "output.v1" }
func (r *Output) bind(b *binder) {
	b.count("revision", &r.Revision)
	b.servers("servers", &r.Servers)
	b.fixed("terms", r.Terms[:])
	field(b, "counts_opened", &r.CountsOpened)
	b.bytes("withheld", &r.Withheld)
	b.bytes("shares", &r.Shares)
}

// A Ruling tells a sink to combine a window's shares without one server.
type Ruling struct{ Without int }

func (*Ruling) file() string     { return "ruling.v1" }
func (r *Ruling) bind(b *binder) { b.count("without", &r.Without) }

// A Finding is what one server found of one window in an audit.
type Finding struct {
	Revisions     int
	Fault, Detail string
}

func (*Finding) file() string { return "finding.v1" }
func (r *Finding) bind(b *binder) {
	b.count("revisions", &r.Revisions)
	b.text("fault", &r.Fault)
	b.text("detail", &r.Detail)
}
