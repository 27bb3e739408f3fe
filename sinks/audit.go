package sinks

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/internal/kafka/broker"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
	"github.com/gridveil/gridveil/sinks/internal/ledger"
)

// Audit is the recipient's half of an audit. It waits until every server but
// those absent has recomputed the scope from its retained shares, compares
// their figures with what was published, and makes a [Recheck] too. It writes
// nothing unless it stands in, and a sink may be running.
//
// The error is for an audit that could not be made; if ctx ends first, it names
// the servers awaited. Differences are in the report.
func Audit(ctx context.Context, cfg Config, scope market.Audit, absent []int) (*Report, error) {
	x, err := newExamination(cfg, scope)
	if err != nil {
		return nil, err
	}
	h, err := x.newHearing(absent)
	if err == nil {
		err = x.checkKeys()
	}
	if err != nil {
		return nil, err
	}
	if err := h.listen(ctx); err != nil {
		if ctx.Err() != nil {
			return nil, fmt.Errorf("the audit still awaits %s; each server must run it with the same name and scope: %w", h.awaitedText(), ctx.Err())
		}
		return nil, err
	}
	var out *publisher
	if cfg.StandIn { // from here on no other such audit can commit
		if out, err = newPublisher(ctx, cfg, x.ring, "stand-in", standInTimeout); err != nil {
			return nil, err
		}
		defer out.close()
	}
	if err := x.recheck(ctx); err != nil {
		return nil, err
	}
	x.report.Rows, x.report.Remainders, x.report.Servers = nil, nil, h.present.IDs()
	c := h.judge()
	if out != nil {
		if err := h.standIn(ctx, out, c); err != nil {
			return nil, err
		}
	}
	c.into(x.report)
	x.report.sort()
	return x.report, nil
}

// A hearing collects what the servers say in one audit.
type hearing struct {
	*examination
	id       [32]byte
	ledger   *ledger.Ledger
	present  schemas.Servers
	awaited  []schemas.Servers // by region
	findings map[windowID]map[int]schemas.Finding
	closed   map[windowID]bool // has outputs to a key that the secret lacks, which anyone may have written
	began    time.Time         // when its first output was stored
}

func (x *examination) newHearing(absent []int) (*hearing, error) {
	h := &hearing{
		examination: x, id: x.scope.ID(), ledger: ledger.NewAudit(x.ring, x.scope.ID()), present: 1<<x.ring.Servers - 1,
		awaited: make([]schemas.Servers, len(x.ring.Regions)), findings: map[windowID]map[int]schemas.Finding{}, closed: map[windowID]bool{},
	}
	for _, id := range absent {
		if id < 1 || id > x.ring.Servers {
			return nil, fmt.Errorf("there is no server %d: they are numbered 1 to %d", id, x.ring.Servers)
		}
		h.present &^= schemas.ServersOf(id)
	}
	if h.present.Count() < x.ring.Live {
		return nil, fmt.Errorf("an audit of this deployment needs %d servers, and %d are left", x.ring.Live, h.present.Count())
	}
	for region, name := range x.ring.Regions {
		if x.scope.CoversRegion(name) && len(x.ring.At(x.ring.LastSlot(x.ring.Party)).Cells(x.ring.Party, name)) > 0 {
			h.awaited[region] = h.present
		}
	}
	return h, nil
}

// awaitedText names the servers that have yet to finish, or is empty.
func (h *hearing) awaitedText() string {
	var servers []string
	for _, id := range h.present.IDs() {
		var regions []string
		for region, awaited := range h.awaited {
			if awaited.Has(id) {
				regions = append(regions, h.ring.Regions[region])
			}
		}
		if len(regions) > 0 {
			servers = append(servers, fmt.Sprintf("server %d (regions %s)", id, strings.Join(regions, ", ")))
		}
	}
	return strings.Join(servers, " and ")
}

// listen reads the audit's topic until every server has finished every region.
func (h *hearing) listen(ctx context.Context) error {
	cl, err := broker.NewClient(h.cfg.Kafka)
	if err != nil {
		return err
	}
	defer cl.Close()
	e, err := extentOf(ctx, cl, h.ring.Topics.Audit().Outputs(h.ring.Party), width{len(h.ring.Regions), len(h.ring.Regions)})
	if err != nil {
		return err
	}
	if err := e.scan(ctx, cl, h.hear); err != nil {
		return err
	}
	cl.AddConsumePartitions(e.fromEnd())
	for slices.Max(h.awaited) != 0 {
		fetches := cl.PollFetches(ctx)
		if err := cmp.Or(ctx.Err(), fetchError(fetches)); err != nil {
			return err
		}
		fetches.EachRecord(h.hear)
	}
	return nil
}

// hear passes over whatever is not a server's word in this audit. If that
// leaves a gap, the comparison shows it.
func (h *hearing) hear(r *kgo.Record) {
	sealed, _ := h.ledger.Envelope(entry(r))
	if sealed == nil || !bytes.HasPrefix(sealed.Attempt, h.id[:]) {
		return
	}
	server, w := terms.ServerID(sealed.Sender), windowID{sealed.Slot, h.ring.Regions[sealed.Region]}
	if !h.present.Has(server) {
		return
	}
	if sealed.Kind == schemas.KindOutput || sealed.Kind == schemas.KindRemainder {
		if h.covers(w) {
			h.hearOutput(r, w, sealed)
		}
		return
	}
	plain, err := h.ring.Open(sealed)
	if err != nil || len(sealed.Attempt) != len(h.id) {
		return
	}
	// Only a key for the scope's last slot can say that a server is through.
	if sealed.Kind == schemas.KindAudited && (sealed.Slot >= h.ring.LastSlot(h.ring.Party) || !h.scope.CoversSlot(max(sealed.Slot.Add(h.ring.Length), h.scope.From))) {
		h.awaited[sealed.Region] &^= schemas.ServersOf(server)
	}
	if finding, err := schemas.DecodeAs[*schemas.Finding](plain); err == nil && sealed.Kind == schemas.KindFinding && h.covers(w) {
		if h.findings[w] == nil {
			h.findings[w] = map[int]schemas.Finding{}
		}
		// A fault, once found, is not undone by a replayed record.
		if h.findings[w][server].Fault == "" {
			h.findings[w][server] = schemas.Finding{Revisions: finding.Revisions, Fault: shortened(finding.Fault), Detail: shortened(finding.Detail)}
		}
	}
}

// shortened returns as much of a server's text as a report shows.
func shortened(text string) string { return fmt.Sprintf("%.500s", text) }

// hearOutput takes an output, which comes under the slot's key and under the one
// that was in force when it was sent.
func (h *hearing) hearOutput(r *kgo.Record, w windowID, sealed *schemas.Sealed) {
	if h.ring.Lacks(w.slot) && !h.ring.Holds([8]byte(sealed.KeyIDs[8:])) {
		h.closed[w] = true
	}
	if h.ledger.Apply(entry(r)) == "" && (h.began.IsZero() || r.Timestamp.Before(h.began)) {
		h.began = r.Timestamp
	}
}

// revisions returns how many of a window's the outputs give.
func (h *hearing) revisions(w windowID) int {
	return h.ledger.Revisions(w.slot, slices.Index(h.ring.Regions, w.region))
}

// judge reports the servers' findings, and sets their figures against those published.
func (h *hearing) judge() comparison {
	recomputed := recompute(h.ledger, h.covers)
	suspects := map[windowID]suspicion{}
	for w := range h.closed {
		if h.revisions(w) == 0 {
			h.report.add(w, Unfinished, "outputs were sealed to another holder alone, as they are before this secret's first slot, %s: from then on, run the audit under a new name", h.ring.Nearest(w.slot))
			suspects[w] = suspicion{Unfinished, "this secret cannot open the outputs"}
		}
	}
	for w, findings := range h.findings {
		agreed := 0
		for _, server := range h.present.IDs() {
			f := findings[server]
			if agreed = max(agreed, f.Revisions); f.Fault == "" {
				continue
			}
			cause := Cause(f.Fault)
			if !slices.Contains([]Cause{Missing, Altered, Expired}, cause) {
				cause = Unfinished
			}
			h.report.add(w, cause, "server %d says %q", server, f.Detail)
			suspects[w] = suspicion{cause, fmt.Sprintf("server %d found a fault", server)}
		}
		got := h.revisions(w)
		if _, known := suspects[w]; !known && got < agreed {
			// One server's word is enough for a difference, so the report says whose it is.
			claiming := slices.DeleteFunc(h.present.IDs(), func(server int) bool { return findings[server].Revisions < agreed })
			h.report.add(w, Missing, "the audit's outputs give %d of the %s agreed, according to servers %v", got, counted(agreed, "revision"), claiming)
			suspects[w] = suspicion{Missing, "a revision is lacking"}
		}
	}
	for _, t := range h.ledger.Troubles() {
		if w := (windowID{t.Slot, t.Region}); t.Disputed && suspects[w].cause == "" {
			h.report.add(w, Altered, "in the audit %s", t.Why)
			suspects[w] = suspicion{Altered, "the recomputed figures are disputed"}
		}
	}
	return comparison{h.published, recomputed, false, h.deleted, func(w windowID, absent bool) suspicion {
		if s, ok := suspects[w]; ok || !absent {
			return s
		}
		return suspicion{Missing, "no server has the records of this window, which were removed or have expired"}
	}}
}
