package processors

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/gridveil/gridveil/processors/internal/machine"
)

const saveEvery = 5 * time.Second

// bookmarks are the offsets that a server commits. They only shorten a replay:
// with older ones, or none, it reads more and reaches the same state.
type bookmarks struct {
	machine.Offsets
	granted  int64  // enrolments before this offset have their grants
	keys     string // under these key ids
	enrolled int64  // the offset after the last enrolment handled
}

func (s *shift) group() string { return s.ring.Topics.Group(s.ring.Party) + "offsets" }

func (s *shift) loadBookmarks(ctx context.Context) error {
	if s.audit != nil {
		return nil
	}
	offsets, err := kadm.NewClient(s.link.client).FetchOffsets(ctx, s.group())
	if err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
		return fmt.Errorf("cannot read the offsets of group %s: %w", s.group(), err)
	}
	at := func(topic string) kadm.Offset {
		o, _ := offsets.Lookup(topic, s.link.partition) // zero where there is none
		o.At = max(o.At, 0)
		return o.Offset
	}
	enrolments := at(s.ring.Topics.Enrolments())
	s.marks = bookmarks{
		Offsets: machine.Offsets{Control: at(s.ring.Topics.Control()).At, Shares: at(s.shares).At},
		granted: enrolments.At, keys: enrolments.Metadata,
	}
	s.saved = time.Now()
	return nil
}

func (s *shift) saveBookmarks(ctx context.Context, now time.Time) (err error) {
	if s.audit != nil || now.Sub(s.saved) < saveEvery {
		return nil
	}
	s.saved = now
	if s.end, err = s.link.end(ctx, s.shares); err != nil { // keeps the lag current
		return err
	}
	s.endAsOf = now
	var ids []string
	for _, key := range s.ownKeys() {
		ids = append(ids, hex.EncodeToString(key.id[:]))
	}
	next := bookmarks{s.machine.Offsets(), s.marks.enrolled, strings.Join(ids, " "), s.marks.enrolled}
	if next == s.marks {
		return nil
	}
	if err := s.link.flush(ctx); err != nil { // the grants
		return err
	}
	var offsets kadm.Offsets
	offsets.AddOffset(s.ring.Topics.Control(), s.link.partition, next.Control, -1)
	offsets.AddOffset(s.shares, s.link.partition, next.Shares, -1)
	offsets.Add(kadm.Offset{Topic: s.ring.Topics.Enrolments(), Partition: s.link.partition, At: next.granted, LeaderEpoch: -1, Metadata: next.keys})
	if err := kadm.NewClient(s.link.client).CommitAllOffsets(ctx, s.group(), offsets); err != nil {
		s.log.Warn("cannot commit offsets, so the next start will replay more", "error", err)
		return ctx.Err()
	}
	s.marks = next
	return nil
}
