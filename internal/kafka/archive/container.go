package archive

import (
	"bufio"
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/linkedin/goavro/v2"
	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	// maxRecordBytes is above Kafka's default limit, so that a record which is
	// too large for gridveil but got into a topic is archived like any other.
	maxRecordBytes = 2 << 20
	blockBytes     = 512 << 10 // a block ends before the record that would pass this
	maxBlockItems  = 1 << 16
	recordFraming  = 48 // at most, in Avro and in Kafka, besides that of headers
)

//go:embed record.avsc
var schema string

var codec = func() *goavro.Codec {
	c, err := goavro.NewCodec(schema)
	if err != nil {
		panic(err)
	}
	return c
}()

// goavro allocates what a length or a count claims before it reads the data,
// and its limits, gigabytes by default, are global.
func init() {
	goavro.MaxBlockSize = min(goavro.MaxBlockSize, maxRecordBytes)
	goavro.MaxBlockCount = min(goavro.MaxBlockCount, maxBlockItems)
}

// size is an upper bound on the bytes that r takes, in a file or in a batch. It is
// close for headers, since any writer can fill a record with empty ones.
func size(r *kgo.Record) int {
	n := recordFraming + len(r.Key) + len(r.Value)
	for _, h := range r.Headers {
		n += withLength(len(h.Key)) + 1 + withLength(len(h.Value)) // 1 for the union's branch
	}
	return n
}

// withLength returns what so many bytes take behind their length, in Avro and in Kafka.
func withLength(n int) int {
	var length [binary.MaxVarintLen64]byte
	return binary.PutVarint(length[:], int64(n)) + n
}

func checkSize(r *kgo.Record) error {
	if size(r) > maxRecordBytes {
		return fmt.Errorf("the record at partition %d, offset %d is larger than the %d MiB that an archive takes", r.Partition, r.Offset, maxRecordBytes>>20)
	}
	return nil
}

// A containerWriter gathers records into blocks of bounded size.
type containerWriter struct {
	ocf     *goavro.OCFWriter
	pending []any
	bytes   int
}

func newContainerWriter(w io.Writer) (*containerWriter, error) {
	ocf, err := goavro.NewOCFWriter(goavro.OCFConfig{W: w, Codec: codec})
	return &containerWriter{ocf: ocf}, err
}

func (w *containerWriter) add(r *kgo.Record) error {
	if err := checkSize(r); err != nil {
		return err
	}
	if w.bytes+size(r) > blockBytes {
		if err := w.flush(); err != nil {
			return err
		}
	}
	w.pending, w.bytes = append(w.pending, toNative(r)), w.bytes+size(r)
	return nil
}

func (w *containerWriter) flush() error {
	if len(w.pending) == 0 {
		return nil
	}
	block := w.pending
	w.pending, w.bytes = nil, 0
	return w.ocf.Append(block)
}

// A malformed error says that bytes are not what this package writes.
type malformed struct{ error }

// readContainer calls each for every record in r.
func readContainer(r io.Reader, each func(*kgo.Record) error) error {
	limited := &io.LimitedReader{R: bufio.NewReader(r), N: 64 << 10} // for the header
	ocf, err := goavro.NewOCFReader(limited)
	if err != nil {
		return malformed{errors.New("it does not start with a valid Avro container header")}
	}
	// Only with our schema and no compression is a block's memory bounded.
	if ocf.CompressionName() != goavro.CompressionNullLabel || ocf.Codec().CanonicalSchema() != codec.CanonicalSchema() {
		return malformed{errors.New("it does not have an archive's schema, uncompressed")}
	}
	limited.N = 1<<63 - 1
	n := 0
	for ; ocf.Scan(); n++ {
		native, err := ocf.Read()
		if err != nil {
			break
		}
		record, ok := fromNative(native)
		if !ok {
			return malformed{fmt.Errorf("record %d has a field of the wrong type", n+1)}
		}
		if err := each(record); err != nil {
			return err
		}
	}
	if ocf.Err() != nil {
		// goavro's message can quote the file's bytes, so it stays out of ours.
		return malformed{fmt.Errorf("it cannot be decoded after record %d", n)}
	}
	return nil
}

func toNative(r *kgo.Record) map[string]any {
	headers := make([]any, len(r.Headers))
	for i, h := range r.Headers {
		headers[i] = map[string]any{"key": []byte(h.Key), "value": toUnion(h.Value)}
	}
	return map[string]any{
		"partition": r.Partition, "offset": r.Offset, "timestamp": r.Timestamp.UnixMilli(),
		"key": toUnion(r.Key), "value": toUnion(r.Value), "headers": headers,
	}
}

// fromNative can meet other types than ours: the canonical form of a schema
// leaves out logical types, and goavro applies them.
func fromNative(native any) (*kgo.Record, bool) {
	ok := true
	fields := as[map[string]any](native, &ok)
	r := &kgo.Record{
		Partition: as[int32](fields["partition"], &ok),
		Offset:    as[int64](fields["offset"], &ok),
		Timestamp: time.UnixMilli(as[int64](fields["timestamp"], &ok)),
		Key:       fromUnion(fields["key"], &ok),
		Value:     fromUnion(fields["value"], &ok),
	}
	for _, item := range as[[]any](fields["headers"], &ok) {
		h := as[map[string]any](item, &ok)
		r.Headers = append(r.Headers, kgo.RecordHeader{Key: string(as[[]byte](h["key"], &ok)), Value: fromUnion(h["value"], &ok)})
	}
	return r, ok
}

// as returns native as a T, and clears ok if it is none.
func as[T any](native any, ok *bool) T {
	value, is := native.(T)
	*ok = *ok && is
	return value
}

// Kafka tells nil from empty, and so do these two.
func toUnion(b []byte) any {
	if b == nil {
		return nil
	}
	return goavro.Union("bytes", b)
}

func fromUnion(native any, ok *bool) []byte {
	if native == nil {
		return nil
	}
	return as[[]byte](as[map[string]any](native, ok)["bytes"], ok)
}
