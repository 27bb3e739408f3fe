package sinks

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
)

// The two encodings differ only in what precedes the Avro body: a marker and
// the schema's fingerprint, or a zero and the registry's id for the schema.
const singleObjectBytes = 10

var singleObjectHeader = sync.OnceValue(func() []byte {
	return encodeRow(market.Aggregate{Length: time.Hour})[:singleObjectBytes]
})

func encodeRow(a market.Aggregate) []byte { return schemas.Encode((*schemas.Aggregate)(&a)) }

// rowEncoder registers the schema, if there is a registry.
func rowEncoder(ctx context.Context, registry *sr.Client, topic string) (func(market.Aggregate) []byte, error) {
	if registry == nil {
		return encodeRow, nil
	}
	subject := topic + "-value"
	id, err := registry.RegisterSchema(ctx, subject, sr.Schema{Schema: schemas.Schema(new(schemas.Aggregate)), Type: sr.TypeAvro}, -1, -1)
	if err != nil {
		err = fmt.Errorf("the schema registry did not take the subject %s: %w", subject, err)
		if refused, ok := errors.AsType[*sr.ResponseError](err); ok && refused.StatusCode/100 == 4 &&
			refused.StatusCode != http.StatusRequestTimeout && refused.StatusCode != http.StatusTooManyRequests {
			return nil, setupError{err}
		}
		return nil, err
	}
	header, err := new(sr.ConfluentHeader).AppendEncode(nil, id, nil)
	return func(a market.Aggregate) []byte { return slices.Concat(header, encodeRow(a)[singleObjectBytes:]) }, err
}

// decodeRow reads either encoding. It asks no registry, and takes the
// Confluent format to hold the schema that this release writes.
func decodeRow(value []byte) (market.Aggregate, error) {
	if _, body, err := new(sr.ConfluentHeader).DecodeID(value); err == nil {
		value = slices.Concat(singleObjectHeader(), body)
	}
	a, err := schemas.DecodeAs[*schemas.Aggregate](value)
	if err != nil {
		return market.Aggregate{}, err
	}
	return market.Aggregate(*a), nil
}
