//go:build linux

package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/gridveil/gridveil/internal/kafka/broker"
	"github.com/gridveil/gridveil/internal/kafka/embedded"
	"github.com/gridveil/gridveil/internal/testkit"
	"github.com/gridveil/gridveil/internal/testkit/released"
	"github.com/gridveil/gridveil/schemas"
)

var quickServer = []string{"--alone", "--timeout=1s"}

func pastSlots(from, to int) (slots []time.Time) {
	for i := from; i < to; i++ {
		slots = append(slots, pastSlot(i))
	}
	return slots
}

// awaitCheckpoints waits until every server has one that needs no record about a window.
func (h *hub) awaitCheckpoints() {
	h.t.Helper()
	waitFor(h.t, "the checkpoints", func() bool {
		var lastHolding int64
		resumes := map[string]int64{}
		for _, r := range testkit.Must(scan(h.t, h.kafka.config, h.topic("control"))) {
			signed := testkit.Must(schemas.DecodeAs[*schemas.Signed](r.Value))
			switch body := testkit.Must(schemas.Decode(signed.Body)).(type) {
			case *schemas.Checkpoint:
				resumes[signed.Signer.String()] = body.Resume
			case *schemas.Holding, *schemas.Inventory:
				lastHolding = r.Offset
			}
		}
		return !slices.ContainsFunc(h.servers, func(party string) bool { return resumes[party] <= lastHolding })
	})
}

func (h *hub) controlStart() int64 {
	h.t.Helper()
	start, _, err := broker.Bounds(h.t.Context(), h.admin, h.topic("control"), 0)
	testkit.OK(h.t, err)
	return start
}

// shell runs blocks of a guide in the parties' folders.
func (h *hub) shell(blocks ...string) string {
	h.t.Helper()
	binary, shell := command(h.t, h.root), exec.Command("bash", "-c", "set -e\n"+strings.Join(blocks, ""))
	shell.Dir = h.root
	shell.Env = append(binary.Env, "GRIDVEIL_BROKERS="+h.kafka.addr, "PATH="+filepath.Dir(binary.Path)+string(os.PathListSeparator)+os.Getenv("PATH"))
	return spawn(h.t, shell).succeed()
}

func TestControlIsTrimmedAsTheGuideSays(t *testing.T) {
	t.Parallel()
	h := newHub(t, sharedKafka(t), []string{"tso"}, "--regions=A", "--grace=1s", "--late-limit=1s")
	testkit.OK(t, os.Symlink("public", filepath.Join(h.root, "hub")))
	homes, guide := homesIn(6, "A"), shellBlocks("history.md")
	h.enrol(homes)
	h.serve(quickServer...)
	h.run("server-1", "archive", "--out=early")
	h.send(readingsOf(homes, pastSlots(0, 2)...)).succeed()
	h.awaitSums()
	h.awaitCheckpoints()

	h.startAsAdmin("trim", "../server-1/early").fail("nothing can be trimmed")
	h.shell(guide[0])
	h.startAsAdmin("trim", "../tso/archive-1").fail("has no topic " + h.topic("control"))
	h.asAdmin("trim", "../server-1/archive-1", "--dry-run")
	if h.controlStart() != 0 {
		t.Fatal("records went before the trim")
	}
	// The next slot expires too, but is in no archive.
	h.send(readingsOf(homes, pastSlot(2))).succeed()
	h.awaitSums()
	h.awaitCheckpoints()
	whole := h.recordsAbout("control", pastSlot(2))
	if out := h.shell(guide[1]); !strings.Contains(out, fmt.Sprintf("A: deleted %d records", h.controlStart())) || h.controlStart() == 0 {
		t.Fatalf("the log starts at %d, and trim says:\n%s", h.controlStart(), out)
	}
	if left := h.recordsAbout("control", pastSlot(2)); left != whole {
		t.Errorf("%d of %d records are left of a slot that is in no archive", left, whole)
	}

	// The servers start with no offsets. A roster over these readings would give one away.
	h.stop()
	for _, party := range servers {
		testkit.Must(kadm.NewClient(h.admin).DeleteGroups(t.Context(), h.topic(party+".offsets")))
	}
	h.asAdmin("topics")
	h.serve(quickServer...)
	h.start(producer, "produce", h.csv(producer, readingsOf(homes[1:], pastSlot(0)))).fail("too_late")
	h.send(readingsOf(homes, pastSlot(3))).succeed()
	h.awaitSums()
	if refused := h.services["server-1"].metric("gridveil_refusals_total", `reason="too_late"`); refused > int64(len(homes)) {
		t.Errorf("server 1 has refused %d records as too late, so it has read its old shares again", refused)
	}
	h.finish()

	firstKept := stamp(pastSlot(2))
	h.start("server-1", "audit", "--name=all").fail("give --from " + firstKept)
	var auditors []*process
	for _, party := range append([]string{"tso"}, servers...) {
		auditors = append(auditors, h.start(party, "audit", "--name=kept", "--from="+firstKept))
	}
	other := testkit.Must(embedded.StartTemp())
	defer other.Close()
	if out := h.shell("audit_kafka="+other.Addr()+" first_kept="+firstKept+"\n", guide[2]); !regexp.MustCompile(`\b2 windows`).MatchString(out) {
		t.Errorf("the audit of the archives says:\n%s", out)
	}
	for _, p := range auditors {
		p.succeed()
	}

	// Records go that no checkpoint covers.
	testkit.OK(t, broker.DeleteRecords(t.Context(), h.admin, h.topic("control"), 0, h.written(h.topic("control"))))
	h.start("server-1", "process", "--alone").fail("control records are gone")
}

// The first release writes no notes, and has never heard of them.
func TestAServerOfTheFirstReleaseRunsBesideNotesAndHoldsUpATrim(t *testing.T) {
	t.Parallel()
	h := newHubOf(t, releasedProgram(t, released.First), sharedKafka(t), []string{"tso"}, "--regions=A", "--strict", "--grace=1s", "--late-limit=1s")
	for _, party := range []string{"public", "server-1", "server-2"} {
		h.upgrade(party)
	}
	homes := homesIn(6, "A")
	h.enrol(homes)
	h.serve(quickServer...)
	h.send(readingsOf(homes, pastSlots(0, 20)...)).succeed()
	h.awaitSums()
	h.awaitCheckpoints()
	notes := map[string]bool{}
	for _, r := range testkit.Must(scan(t, h.kafka.config, h.topic("control"))) {
		for _, header := range r.Headers {
			notes[fmt.Sprintf("%T", testkit.Must(schemas.Decode(testkit.Must(schemas.DecodeAs[*schemas.Signed](header.Value)).Body)))] = true
		}
	}
	if refused := h.services["server-3"].metric("gridveil_refusals_total", `reason="malformed"`); refused > 0 || len(notes) != 2 {
		t.Errorf("the log has the notes %v, and the released server has refused %d records", notes, refused)
	}
	h.run("server-1", "archive", "--out=mixed")
	p := h.startAsAdmin("trim", "../server-1/mixed")
	if p.fail("nothing can be trimmed"); !strings.Contains(p.stdout.String(), "no checkpoint of server 3") {
		t.Errorf("trim says %q", p.stdout.String())
	}

	before := h.written(h.topic("control"))
	h.upgrade("server-3")
	waitFor(t, "server 3 to renew its checkpoint", func() bool { return h.written(h.topic("control")) > before })
	h.run("server-1", "archive", "--out=upgraded")
	if h.asAdmin("trim", "../server-1/upgraded"); h.controlStart() == 0 {
		t.Error("nothing was trimmed")
	}
	// The released program can come back.
	h.stop()
	h.programs["server-1"] = h.programs["tso"]
	h.serve(quickServer...)
	h.send(readingsOf(homes, pastSlot(20))).succeed()
	h.awaitSums()
	h.finish()
}
