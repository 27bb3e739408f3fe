// Package notices reads what the servers say of readings that cannot count:
// those that they refuse on arrival, and those that a round leaves out. Any τ
// servers may lie, so it believes what τ+1 have signed.
package notices

import (
	"context"
	"errors"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/internal/kafka/broker"
	"github.com/gridveil/gridveil/internal/protocol/keys"
	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/internal/protocol/sharing"
	"github.com/gridveil/gridveil/internal/protocol/terms"
	"github.com/gridveil/gridveil/schemas"
)

// ErrNoTopic means that the deployment has only ever run protocol 1, as far as
// its file and the brokers show.
var ErrNoTopic = errors.New("the servers give notices only once the deployment lists protocol 2")

const maxReasonBytes = 64

// A reader follows the notices topic.
type reader struct {
	client *kgo.Client
	topic  string
	next   map[int]int64 // by region; one that it lacks is read from its start
}

// open returns a reader at the topic's end. It looks for the topic even where
// the file lists no protocol, since that file may be outdated.
func open(ctx context.Context, kafka []kgo.Opt, s *terms.Schedule) (*reader, error) {
	client, err := broker.NewClient(kafka)
	if err != nil {
		return nil, err
	}
	r := &reader{client, s.Topics.Notices(), map[int]int64{}}
	partitions, err := broker.Partitions(ctx, client, r.topic)
	// A broker with ACLs does not say whether a topic that we may not read exists.
	if len(s.Protocols) == 0 && (errors.Is(err, kerr.UnknownTopicOrPartition) || errors.Is(err, kerr.TopicAuthorizationFailed)) {
		err = ErrNoTopic
	}
	for region := 0; err == nil && region < min(partitions, len(s.Regions)); region++ {
		r.next[region], err = broker.End(ctx, client, r.topic, int32(region))
	}
	if err != nil {
		client.Close()
		return nil, err
	}
	return r, nil
}

// A notice is a record of the topic whose signature is not yet checked.
type notice struct {
	*schemas.Notice
	signed *schemas.Signed
	server int
	window Window
}

// read hands each the notices of a region that have come since the last call.
func (r *reader) read(ctx context.Context, region int, each func(notice)) error {
	end, err := broker.End(ctx, r.client, r.topic, int32(region))
	if err != nil {
		return err
	}
	from, begun := r.next[region]
	if !begun {
		from = -1
	}
	err = broker.ScanRange(ctx, r.client, r.topic, int32(region), from, end, func(record *kgo.Record) error {
		r.next[region] = record.Offset + 1
		if n, ok := parse(record.Value); ok && n.window.Region == region {
			each(n)
		}
		return nil
	})
	if err == nil {
		r.next[region] = end
	}
	return err
}

func parse(value []byte) (n notice, ok bool) {
	var err error
	if n.signed, err = schemas.DecodeAs[*schemas.Signed](value); err != nil {
		return n, false
	}
	n.server, n.window = terms.ServerID(n.signed.Signer), Window{n.signed.Region, n.signed.Slot}
	n.Notice, err = schemas.DecodeAs[*schemas.Notice](n.signed.Body)
	return n, err == nil && n.server > 0 && len(n.Reason) <= maxReasonBytes && len(n.Meters) <= refusals.MaxNamed*sharing.IndexSize
}

func (n notice) verify(s *terms.Schedule) error { return keys.Verify(s, keys.ForNotices, n.signed) }

// vouched returns the highest count that more than τ servers reach.
func vouched(s *terms.Schedule, count func(server int) int) int {
	counts := make([]int, s.Servers)
	for j := range counts {
		counts[j] = count(j + 1)
	}
	slices.Sort(counts)
	return counts[s.Servers-1-s.Threshold]
}
