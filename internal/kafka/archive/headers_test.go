package archive

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/gridveil/gridveil/internal/kafka/broker"
	"github.com/gridveil/gridveil/internal/testkit"
)

// One such record in control would otherwise keep it from being archived, and so from being trimmed.
func TestARecordFullOfEmptyHeadersIsArchived(t *testing.T) {
	if most := (&kgo.Record{Headers: make([]kgo.RecordHeader, 1<<20/2)}); checkSize(most) != nil {
		t.Error("a record within Kafka's default limit is too large")
	}
	c, dir := newCluster(t, broker.Topic{Name: "control", Partitions: 1}), t.TempDir()
	c.put(c.cl, 1, kgo.Record{Topic: "control", Value: []byte("x"), Headers: make([]kgo.RecordHeader, maxBlockItems+1)})
	_, err := Write(t.Context(), c.base, dir, []string{"control"}, Range{})
	testkit.OK(t, err)
	_, err = Verify(t.Context(), dir, nil)
	testkit.OK(t, err)
}
