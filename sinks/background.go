package sinks

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/internal/kafka/broker"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/schemas"
	"github.com/gridveil/gridveil/sinks/internal/ledger"
)

// The work in this file runs beside publishing, so that it delays no new slot.

const (
	// rereadRest is how many times longer the sink rests than a reread took.
	// It bounds what anyone can make the sink do by replaying old outputs.
	rereadRest   = 4
	writeTimeout = 10 * time.Second // of a write that can be made again later
	writeRetry   = time.Second
	maxRelayed   = 10_000 // in one write
)

// wait returns once rest has passed and due has been nudged.
func wait(ctx context.Context, rest time.Duration, due <-chan struct{}) error {
	select {
	case <-ctx.Done():
	case <-time.After(rest):
	}
	select {
	case <-ctx.Done():
	case <-due:
	}
	return ctx.Err()
}

// rereadSlots reads the past of freed slots that have news: a backfill, a ruling,
// a region that was far behind, or only a replayed record. It starts from the last
// checkpoint that was made before the oldest of them was freed.
func (n *session) rereadSlots(ctx context.Context) error {
	for rest := time.Duration(0); ; {
		if err := wait(ctx, rest, n.rereadDue); err != nil {
			return err
		}
		var slots []market.Slot
		var until []int64
		n.sink.locked(func() { slots, until = n.ledger.BeginReread(), slices.Clone(n.next) })
		if rest = 0; len(slots) == 0 {
			continue
		}
		began := time.Now()
		if err := n.reread(ctx, slots, until); err != nil {
			return err
		}
		rest = rereadRest * time.Since(began)
	}
}

func (n *session) reread(ctx context.Context, slots []market.Slot, until []int64) error {
	in, err := broker.NewClient(n.sink.cfg.Kafka)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := broker.NewClient(n.sink.cfg.publishing())
	if err != nil {
		return err
	}
	defer out.Close()
	outputs, err := extentOf(ctx, in, n.outputs.topic, width{len(until), len(until)})
	if err != nil {
		return err
	}
	outputs.end = until
	published, err := settledExtents(ctx, out, n.out.topics, width{len(until), len(until)})
	if err != nil {
		return err
	}
	positions, err := n.publishedPositions(ctx, out, outputs, published, slots[0])
	if err == nil {
		err = n.noteTrimmed(ctx, in, out, outputs, published)
	}
	if err != nil {
		return err
	}
	outputs, published = n.resumed(outputs, published, positions)
	err = outputs.scan(ctx, in, func(r *kgo.Record) { n.sink.locked(func() { n.refuse(r, n.ledger.Reread(entry(r))) }) })
	for topic := 0; err == nil && topic < len(published); topic++ {
		err = published[topic].scan(ctx, out, func(r *kgo.Record) {
			if _, wanted := slices.BinarySearch(slots, publishedSlot(r)); wanted {
				n.sink.locked(func() { n.restore(ledger.Topic(topic), r) })
			}
		})
	}
	if err == nil {
		n.sink.locked(n.ledger.EndReread)
	}
	return err
}

// writeOutputs stores the sink's timeouts, and sends what is committed to the
// recipients that take it from the TSO. What fails is tried again.
func (n *session) writeOutputs(ctx context.Context) (err error) {
	if n.ring.Party.Role != market.TSO && len(n.ring.Protocols) == 0 {
		return nil
	}
	// A repeated record does no harm, and only such a producer can give up on time.
	cl, err := broker.NewClient(n.sink.cfg.Kafka, kgo.DisableIdempotentWrite())
	if err != nil {
		return err
	}
	defer cl.Close()
	for rest := time.Duration(0); ; {
		if err := wait(ctx, rest, n.writeDue); err != nil {
			return err
		}
		var toRelay map[market.Party][]ledger.Relayed
		var timeouts []ledger.Timeout
		n.sink.locked(func() { toRelay, timeouts, n.timeouts = n.committed, n.timeouts, nil })
		rest = 0
		if err := n.storeTimeouts(ctx, cl, timeouts); err != nil && ctx.Err() == nil {
			rest = writeRetry
			n.sink.log.Error("a timeout is not stored, so its window still waits", "error", err)
		}
		for to, rows := range toRelay {
			rows = rows[:min(len(rows), maxRelayed)]
			if err := n.relay(ctx, cl, to, rows); err == nil {
				n.sink.locked(func() { n.ledger.Sent(to, len(rows)); n.committed = nil })
			} else if rest = writeRetry; ctx.Err() == nil {
				n.sink.log.Error("rows are not relayed yet", "to", to.String(), "error", err)
			}
		}
	}
}

func (n *session) storeTimeouts(ctx context.Context, cl *kgo.Client, timeouts []ledger.Timeout) error {
	if len(timeouts) == 0 {
		return nil
	}
	first := timeouts[0]
	n.sink.log.Warn("a server is silent, and the sink goes on without it", "slot", first.Slot.String(), "region", n.ring.Regions[first.Partition], "attempts", len(timeouts))
	records := make([]*kgo.Record, len(timeouts))
	for i, t := range timeouts {
		records[i] = &kgo.Record{Topic: n.outputs.topic, Partition: int32(t.Partition), Key: schemas.Key(n.ring.Regions[t.Partition], t.Slot), Value: t.Value}
	}
	return write(ctx, cl, records)
}

func (n *session) relay(ctx context.Context, cl *kgo.Client, to market.Party, rows []ledger.Relayed) error {
	records := make([]*kgo.Record, len(rows))
	for i, r := range rows {
		value, err := n.ledger.SealRelay(to, r)
		if err != nil {
			return err
		}
		records[i] = &kgo.Record{Topic: n.ring.Topics.Outputs(to), Partition: int32(n.ledger.Partition(r.Region)), Key: schemas.Key(r.Region, r.Slot), Value: value}
	}
	return write(ctx, cl, records)
}

// write stores records of one topic.
func write(ctx context.Context, cl *kgo.Client, records []*kgo.Record) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	if err := cl.ProduceSync(ctx, records...).FirstErr(); err != nil {
		return fmt.Errorf("topic %s: %w", records[0].Topic, broker.Explain(err))
	}
	return nil
}
