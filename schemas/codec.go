// Package schemas holds the Avro schemas of every record, typed codecs for
// them, and the names of topics and record keys.
//
// A record travels in Avro's single-object encoding, so it names its writer's
// schema by fingerprint. No schema has an array or a map: bulk data lies in
// bytes columns, and so no record can ask for more memory than its own size.
package schemas

import (
	"embed"
	"errors"
	"fmt"
	"sync"

	"github.com/linkedin/goavro/v2"
)

//go:embed avro/*.avsc
var files embed.FS

// A Record is a pointer to one of this package's record types.
type Record interface {
	// file names the schema under avro/.
	file() string
	// bind pairs each Avro field with its place in the record.
	bind(*binder)
}

// ErrMalformed is the cause of every failure to decode. The error says no
// more than that, because goavro's messages can quote the input.
var ErrMalformed = errors.New("not a gridveil record of a known schema version")

type catalogue struct {
	byFile        map[string]*layout
	byFingerprint map[uint64]*layout
}

var codecs = sync.OnceValue(func() catalogue {
	c := catalogue{map[string]*layout{}, map[uint64]*layout{}}
	for _, empty := range []func() Record{
		blank[Shares], blank[Parts], blank[Sealed], blank[Signed], blank[Enrolment], blank[Grant],
		blank[Holding], blank[Detail], blank[Roster], blank[Ready], blank[Attempt], blank[Done],
		blank[Expiry], blank[Checkpoint], blank[Output], blank[Ruling], blank[Finding], blank[Aggregate],
		blank[Inventory], blank[Overlap], blank[Verdict], blank[Result], blank[Failure], blank[Sweep],
		blank[Row], blank[Remainder], blank[Release], blank[Final], blank[Notice], blank[Voucher], blank[Anchor],
	} {
		l, err := newLayout(empty)
		if err != nil {
			panic(err) // the schemas are compiled in
		}
		c.byFile[empty().file()], c.byFingerprint[l.Rabin] = l, l
	}
	return c
})

func blank[T any, P interface {
	*T
	Record
}]() Record {
	return P(new(T))
}

// Schema returns the text of the .avsc file that r is written with.
func Schema(r Record) string {
	text, err := files.ReadFile("avro/" + r.file() + ".avsc")
	if err != nil {
		panic(err) // the schemas are compiled in
	}
	return string(text)
}

// Encode returns r in single-object encoding.
func Encode(r Record) []byte {
	b := encoders.Get().(*binder)
	defer b.recycle()
	r.bind(b)
	data, err := codecs().byFile[r.file()].SingleFromNative(make([]byte, 0, b.size+headerSize), b.native)
	if err != nil {
		panic(fmt.Sprintf("schemas: %s does not fit its schema", r.file()))
	}
	return data
}

// headerSize is the length of the marker and fingerprint that start a record.
const headerSize = 10

// Decode reads a record in single-object encoding. It takes only the bytes that
// Encode would write. The bytes fields of the result point into data.
func Decode(data []byte) (Record, error) {
	if len(data) < headerSize {
		return nil, ErrMalformed
	}
	fingerprint, body, err := goavro.FingerprintFromSOE(data)
	l, known := codecs().byFingerprint[fingerprint]
	if err != nil || !known || !l.canonical(body) {
		return nil, ErrMalformed
	}
	r := l.empty()
	native, _, err := l.NativeFromBinary(body)
	fields, ok := native.(map[string]any)
	if err != nil || !ok {
		return nil, ErrMalformed
	}
	b := binder{native: fields, decoding: true}
	if r.bind(&b); b.failed {
		return nil, ErrMalformed
	}
	return r, nil
}

// DecodeAs is Decode for a place where only one type of record belongs.
func DecodeAs[R Record](data []byte) (R, error) {
	r, _ := Decode(data) // nil on failure, which the assertion refuses
	typed, ok := r.(R)
	if !ok {
		return typed, ErrMalformed
	}
	return typed, nil
}
