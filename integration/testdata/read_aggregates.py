"""Print the latest revision of each row in a gridveil aggregates topic, as CSV.

Usage: read_aggregates.py HOST:PORT TOPIC aggregate.v1.avsc

It needs confluent-kafka and fastavro, and none of gridveil's code.
"""

import csv
import io
import sys

import fastavro
from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    TopicPartition,
)
from fastavro.schema import fingerprint, load_schema, to_parsing_canonical_form

KEY = ["slot_start", "region", "supplier"]
FIGURES = ["import_wh", "export_wh", "import_meters", "export_meters", "status"]


def values(brokers, topic):
    """Yield each committed record's value, up to the end of every partition."""
    consumer = Consumer(
        {
            "bootstrap.servers": brokers,
            "group.id": f"{topic}.reader",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "isolation.level": "read_committed",
        }
    )
    try:
        metadata = consumer.list_topics(topic, timeout=60).topics[topic]
        if metadata.error:
            raise KafkaException(metadata.error)
        unread = set(metadata.partitions)
        consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in unread])
        while unread:
            message = consumer.poll()
            if not message.error():
                yield message.value()
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unread.discard(message.partition())
            else:
                raise KafkaException(message.error())
    finally:
        consumer.close()


def main(brokers, topic, schema_file):
    schema = load_schema(schema_file)
    # Single-object encoding: a marker, the schema's fingerprint, the record.
    canonical = to_parsing_canonical_form(schema)
    header = b"\xc3\x01" + bytes.fromhex(fingerprint(canonical, "CRC-64-AVRO"))
    latest = {}
    for value in values(brokers, topic):
        if not value.startswith(header):
            sys.exit(f"a record in {topic} was not written with {schema_file}")
        row = fastavro.schemaless_reader(io.BytesIO(value[len(header) :]), schema)
        row["slot_start"] = row["slot_start"].strftime("%Y-%m-%dT%H:%M:%SZ")
        key = tuple(row[name] for name in KEY)
        if key not in latest or row["revision"] > latest[key]["revision"]:
            latest[key] = row
    out = csv.DictWriter(sys.stdout, KEY + FIGURES, extrasaction="ignore")
    out.writeheader()
    out.writerows(latest[key] for key in sorted(latest))


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
