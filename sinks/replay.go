package sinks

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/internal/protocol/refusals"
	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/sinks/internal/ledger"
)

// resume finds the topics and the last checkpoint, and returns the passes that
// are left to replay. Each has the published topics and then the outputs.
func (n *session) resume(ctx context.Context) (_ []pass, err error) {
	if n.published, err = settledExtents(ctx, n.out.cl, n.out.topics, widthOf(n.ring.Schedule)); err != nil {
		if len(n.ring.Protocols) > 0 && len(n.sink.cfg.Deployment.Protocols) == 0 {
			// The new file may have come before its topics and ACLs, so waiting can cure this.
			return nil, errors.New(err.Error())
		}
		return nil, err
	}
	if n.outputs, err = extentOf(ctx, n.in, n.ring.Topics.Outputs(n.ring.Party), widthOf(n.ring.Schedule)); err != nil {
		return nil, err
	}
	n.narrow()
	positions, err := n.committedPositions(ctx)
	if err == nil && positions == nil {
		positions, err = n.publishedPositions(ctx, n.out.cl, n.outputs, n.published, market.MaxSlot+1)
	}
	if err == nil {
		err = n.noteTrimmed(ctx, n.in, n.out.cl, n.outputs, n.published)
	}
	if err != nil {
		return nil, err
	}
	n.ledger.Resume(positions)
	for p, at := range positions {
		if at.Done < n.outputs.start[p] {
			n.sink.log.Warn("outputs may have expired unread; restore an archive", "region", n.ring.Regions[p], "from", at.Done, "to", n.outputs.start[p])
		}
	}
	n.next = slices.Clone(n.outputs.end)
	outputs, published := n.resumed(n.outputs, n.published, positions)
	return survey{limit: n.sink.passRecords, length: n.ring.Length, client: n.client, weight: n.weight, slot: n.slotOf}.passes(ctx, append(published, outputs))
}

// resumed returns what a sink needs of its topics from some positions on.
func (n *session) resumed(outputs extent, all []extent, positions []ledger.Position) (_ extent, published []extent) {
	for topic, e := range all {
		published = append(published, e.from(positions, func(p ledger.Position) int64 { return p.Published[topic] }))
	}
	if topicFor(n.ring.Schedule, 0) != ledger.Aggregates { // which then has only copies
		copy(published[ledger.Aggregates].start, published[ledger.Aggregates].end)
	}
	return outputs.from(positions, func(p ledger.Position) int64 { return p.From }), published
}

func (n *session) client(topic int) *kgo.Client {
	if topic < len(n.published) {
		return n.out.cl
	}
	return n.in
}

// weight counts an output together with its part of the cells that it leads to.
func (n *session) weight(topic int) int64 {
	if topic < len(n.published) || n.ring.Party.Role == market.Supplier {
		return 1
	}
	return 1 + int64(len(n.ring.Suppliers)/n.ring.Servers)
}

// slotOf goes by an output's envelope, since its sender chooses its key. What has
// no slot is refused in the first pass.
func (n *session) slotOf(topic int, r *kgo.Record) (_ market.Slot, ok bool) {
	if topic < len(n.published) {
		return publishedSlot(r), true
	}
	if h, _ := n.ledger.Envelope(entry(r)); h != nil {
		return h.Slot, true
	}
	return 0, true
}

// noteTrimmed tells the ledger which partitions have lost their start.
func (n *session) noteTrimmed(ctx context.Context, in, out *kgo.Client, outputs extent, published []extent) error {
	for topic, e := range published {
		heads, err := e.heads(ctx, out)
		if err != nil {
			return err
		}
		for p, head := range heads {
			n.sink.locked(func() { n.ledger.Trimmed(ledger.Topic(topic), p, head) })
		}
	}
	heads, err := outputs.heads(ctx, in)
	for p, head := range heads {
		n.sink.locked(func() { n.ledger.OutputsTrimmed(p, head.Time) })
	}
	return err
}

// replay brings the ledger to where the last session stopped, or further. It
// publishes and frees each pass but the last before it takes the next.
func (n *session) replay(ctx context.Context, passes []pass) error {
	for i, p := range passes {
		for topic, e := range slices.Backward(p.extents) { // the outputs first
			err := e.scan(ctx, n.client(topic), func(r *kgo.Record) {
				if len(passes) > 1 {
					if slot, _ := n.slotOf(topic, r); !p.has(slot) {
						return
					}
				}
				n.sink.mu.Lock()
				defer n.sink.mu.Unlock()
				if topic == len(n.published) {
					n.apply(r)
				} else {
					n.refuse(r, n.restore(ledger.Topic(topic), r))
				}
			})
			if err != nil {
				return err
			}
		}
		n.announceUnsure(p)
		if i+1 < len(passes) {
			if err := n.finishPass(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// finishPass does all that a pass has left to do, so that it can be freed. Its
// totals wait for no region: all their outputs are read, and later slots are in.
// A relay that fails holds up each pass for one write only.
func (n *session) finishPass(ctx context.Context) error {
	for began := time.Now(); ; {
		if err := n.publish(ctx); err != nil {
			return err
		}
		var changed, rereading, relaying bool
		n.sink.locked(func() {
			n.ledger.GiveUp(time.Now())
			changed, rereading, relaying = n.ledger.Unfinished()
		})
		if changed {
			continue
		}
		if !rereading && (!relaying || time.Since(began) > writeTimeout) {
			n.sink.locked(n.forget)
			return nil
		}
		select {
		case <-ctx.Done():
		case <-time.After(tick / 4):
		}
	}
}

// announceUnsure announces what an earlier session did commit of a pass's slots,
// in the transaction whose end it never learnt.
func (n *session) announceUnsure(p pass) {
	var committed, later batch
	n.sink.locked(func() {
		for _, a := range n.sink.unsure.rows {
			if a.Slot >= p.to {
				later.rows = append(later.rows, a)
			} else if n.ledger.Holds(a) {
				committed.rows = append(committed.rows, a)
			}
		}
		for _, r := range n.sink.unsure.remainders {
			if r.Last >= p.to {
				later.remainders = append(later.remainders, r)
			} else if n.ledger.HoldsRemainder(r) {
				committed.remainders = append(committed.remainders, r)
			}
		}
	})
	n.sink.unsure = later
	n.sink.announce(committed)
}

// restore gives the ledger a record of a published topic.
func (n *session) restore(topic ledger.Topic, r *kgo.Record) (refusal string) {
	if topic == ledger.Remainders {
		remainder, err := decodeRemainder(r.Value)
		if err != nil {
			return refusals.Malformed
		}
		n.ledger.RestoreRemainder(remainder, r.Offset)
		return ""
	}
	a, err := decodeRow(r.Value)
	if err != nil {
		return refusals.Malformed
	}
	if topic == topicFor(n.ring.Schedule, a.Slot) {
		n.ledger.Restore(a, r.Offset)
		n.ledger.PublishedAt(a, r.Timestamp)
	}
	return ""
}
