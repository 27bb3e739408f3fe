package schemas_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/linkedin/goavro/v2"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

var (
	server = market.Party{Role: market.Server, Name: "2"}
	row    = schemas.Aggregate{
		Slot: 1_767_268_800, Length: 15 * time.Minute, Region: "Île", Supplier: market.All, Revision: 2, Regions: 1, RegionsExpected: 3,
		Import: market.Figure{Wh: 1 << 53, Meters: 116, Status: market.Partial}, Export: market.Figure{Status: market.Withheld},
		CountsOpened: true, FaultyServers: []int{1, 9},
	}
)

// version1 holds what the files in testdata/v1 say, and their schemas'
// fingerprints as they stand in a record. Neither may ever change.
var version1 = map[string]struct {
	fingerprint string
	record      schemas.Record
}{
	"aggregate":  {"bb957ad1bcbab050", &row},
	"attempt":    {"b83393ad807c4d9a", &schemas.Attempt{Round: 1, Attempt: 2, Servers: 7, Empty: 4, Incarnations: []byte("incarnations")}},
	"checkpoint": {"b6b9f3cbb4044859", &schemas.Checkpoint{Expired: []byte("expired"), Resume: 1 << 40}},
	"detail":     {"57c632310f511a55", &schemas.Detail{Round: 1, Blocks: []byte("blocks")}},
	"done":       {"2315539c6312b8e9", &schemas.Done{Round: 1, Attempt: 2}},
	"enrolment":  {"e201226437373933", &schemas.Enrolment{From: 900, First: 70, Count: 2, Generation: 3, Holders: []byte("holders"), Names: []byte("a\nb\n")}},
	"expiry":     {"9ce01b16c9f1e0d6", &schemas.Expiry{Rounds: 3}},
	"finding":    {"3bcce5c96f9f38c0", &schemas.Finding{Revisions: 1, Fault: "missing", Detail: "detail"}},
	"grant":      {"c3bbdb7960ebd858", &schemas.Grant{First: 70, Generation: 3, Sealed: []byte("sealed")}},
	"holding":    {"d27a2c11f1a92171", &schemas.Holding{Round: 1, Incarnation: [16]byte{2}, Cut: 3, Roll: 4, Spans: []byte("spans"), Blocks: []byte("blocks")}},
	"output":     {"30ad05ed7f331818", &schemas.Output{Revision: 1, Servers: 5, Terms: [32]byte{2}, CountsOpened: true, Withheld: []byte{0, 1}, Shares: []byte("shares")}},
	"ready":      {"25744b1b60ccd079", &schemas.Ready{Round: 1, Attempt: 2, Incarnation: [16]byte{3}, Empty: true}},
	"roster":     {"06c9ca7b3885ceb6", &schemas.Roster{Round: 1, Servers: 6, Digest: [32]byte{2}}},
	"ruling":     {"7221a6dc4c8823d8", &schemas.Ruling{Without: 3}},
	"sealed": {"fc0edee321dea351", &schemas.Sealed{
		Kind: schemas.KindOutput, Sender: server, Receiver: market.Party{Role: market.TSO}, KeyIDs: [16]byte{1},
		Region: 2, Slot: 900, Attempt: []byte("attempt"), Sequence: 4, Sealed: []byte("sealed"),
	}},
	"shares": {"3cc6618c73ee52ac", &schemas.Shares{Region: 1, Slot: 900, KeyID: [8]byte{2}, Meters: []byte("meters"), Nonces: []byte("nonces"), Sealed: []byte("sealed")}},
	"signed": {"8c96d5fa9ffc8a6b", &schemas.Signed{Signer: server, KeyID: [8]byte{1}, Region: 2, Slot: 900, Terms: [32]byte{3}, Body: []byte("body"), Signature: []byte("signature")}},
}

func fixture(t testing.TB, name string) []byte {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("testdata", "v1", name+".hex"))
	data, hexErr := hex.DecodeString(strings.TrimSpace(string(text)))
	if err != nil || hexErr != nil {
		t.Fatal(err, hexErr)
	}
	return data
}

func TestEveryRecordOfVersion1StillOpens(t *testing.T) {
	files, err := filepath.Glob("avro/*.v1.avsc")
	if err != nil || len(files) != len(version1) {
		t.Fatalf("there are %d schemas and %d fixtures (%v)", len(files), len(version1), err)
	}
	for name, want := range version1 {
		data := fixture(t, name)
		if got, err := schemas.Decode(data); err != nil || !reflect.DeepEqual(got, want.record) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
		if got := schemas.Encode(want.record); !bytes.Equal(got, data) || hex.EncodeToString(got[:10]) != "c301"+want.fingerprint {
			t.Errorf("%s is now written as %x", name, got)
		}
	}
}

func TestThePublishedSchemaReadsAnAggregate(t *testing.T) {
	codec, err := goavro.NewCodec(schemas.Schema(&row))
	if err != nil {
		t.Fatal(err)
	}
	native, _, err := codec.NativeFromBinary(schemas.Encode(&row)[10:])
	fields, _ := native.(map[string]any)
	if start, _ := fields["slot_start"].(time.Time); err != nil || !start.Equal(row.Slot.Time()) || fields["export_wh"] != nil || fields["status"] != "withheld" {
		t.Errorf("got %v, %v", fields, err)
	}
}

func TestOnlyAWholeRecordInItsOneSpellingIsTaken(t *testing.T) {
	expiry := func(body ...byte) []byte { return append(fixture(t, "expiry")[:10:10], body...) }
	changed := func(change func(*schemas.Aggregate)) []byte {
		a := row
		change(&a)
		return schemas.Encode(&a)
	}
	bad := map[string][]byte{
		"overlong number":   expiry(0x86, 0),
		"wrapped int":       expiry(0x86, 0x80, 0x80, 0x80, 0x20),
		"wrapped long":      expiry(0x86, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 1),
		"negative count":    expiry(1),
		"unknown schema":    append([]byte{0xc3, 1}, make([]byte, 9)...),
		"no party":          schemas.Encode(&schemas.Signed{Signer: market.Party{Role: "king"}}),
		"text not in UTF-8": schemas.Encode(&schemas.Finding{Detail: "\xff"}),
		"negative energy":   changed(func(a *schemas.Aggregate) { a.Import.Wh = -1 }),
		"unknown status":    changed(func(a *schemas.Aggregate) { a.Export.Status = "fine" }),
		"off the grid":      changed(func(a *schemas.Aggregate) { a.Slot++ }),
		"no slot length":    changed(func(a *schemas.Aggregate) { a.Length = 0 }),
		"escape in a name":  changed(func(a *schemas.Aggregate) { a.Region = "\x1b[2J" }),
	}
	for name := range version1 {
		data := fixture(t, name)
		for n := range data {
			if _, err := schemas.Decode(data[:n]); err == nil {
				t.Errorf("%s passes when cut to %d bytes", name, n)
			}
		}
		bad[name+" and a byte more"] = append(data, 0)
	}
	for name, data := range bad {
		if r, err := schemas.Decode(data); r != nil || !errors.Is(err, schemas.ErrMalformed) {
			t.Errorf("%s: got %+v, %v", name, r, err)
		}
	}
	if _, err := schemas.DecodeAs[*schemas.Done](fixture(t, "expiry")); !errors.Is(err, schemas.ErrMalformed) {
		t.Errorf("one type passes for another: %v", err)
	}
}

func TestASmallRecordCausesNoLargeAllocation(t *testing.T) {
	var hostile [][]byte
	for name := range version1 {
		data := fixture(t, name)
		for at := 10; at < len(data); at++ { // so every length and count is hit
			for _, n := range []int64{1 << 28, -1 << 28, math.MaxInt32, math.MaxInt64} {
				hostile = append(hostile, slices.Concat(data[:at], binary.AppendVarint(nil, n), data[at+1:]))
			}
		}
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for _, data := range hostile {
		_, _ = schemas.Decode(data) // some are valid
	}
	runtime.ReadMemStats(&after)
	if total := after.TotalAlloc - before.TotalAlloc; total > 4096*uint64(len(hostile)) {
		t.Errorf("%d records took %d bytes", len(hostile), total)
	}
}

func TestAppendingToAFieldLeavesTheOthersAlone(t *testing.T) {
	r, err := schemas.DecodeAs[*schemas.Shares](fixture(t, "shares"))
	if err != nil {
		t.Fatal(err)
	}
	if r.Meters = append(r.Meters, "more"...); string(r.Nonces) != "nonces" {
		t.Errorf("the nonces are now %q", r.Nonces)
	}
}

func FuzzDecode(f *testing.F) {
	for name := range version1 {
		f.Add(fixture(f, name))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := schemas.Decode(data); err == nil && !bytes.Equal(schemas.Encode(r), data) {
			t.Errorf("%x is a second spelling of %x", data, schemas.Encode(r))
		}
	})
}
