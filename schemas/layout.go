package schemas

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/linkedin/goavro/v2"
)

// A layout is the codec of one schema, with the types of its fields.
type layout struct {
	*goavro.Codec
	types []avroType
	empty func() Record
}

// An avroType is a field's type as Avro's canonical form writes it.
type avroType string

// The types that gridveil's schemas may use.
const (
	avroBoolean  avroType = `"boolean"`
	avroInt      avroType = `"int"`
	avroLong     avroType = `"long"`
	avroBytes    avroType = `"bytes"`
	avroString   avroType = `"string"`
	avroNullable avroType = `["null","long"]`
)

// UnmarshalJSON drops white space and a logical type.
func (t *avroType) UnmarshalJSON(text []byte) error {
	var logical struct{ Type json.RawMessage }
	if json.Unmarshal(text, &logical) == nil {
		text = logical.Type
	}
	switch *t = avroType(strings.Join(strings.Fields(string(text)), "")); *t {
	case avroBoolean, avroInt, avroLong, avroBytes, avroString, avroNullable:
		return nil
	}
	return fmt.Errorf("schemas: no field may have the type %s", text)
}

// newLayout hands goavro the schema's canonical form. Its own differs from the
// specification's where a field has a logical type, and other Avro libraries
// would not know the fingerprint.
func newLayout(empty func() Record) (*layout, error) {
	var schema struct {
		Namespace, Name string
		Fields          []struct {
			Name string
			Type avroType
		}
	}
	err := json.Unmarshal([]byte(Schema(empty())), &schema)
	if err != nil {
		return nil, err
	}
	l := &layout{empty: empty}
	var fields []string
	for _, f := range schema.Fields {
		l.types, fields = append(l.types, f.Type), append(fields, fmt.Sprintf(`{"name":%q,"type":%s}`, f.Name, f.Type))
	}
	l.Codec, err = goavro.NewCodec(fmt.Sprintf(`{"name":"%s.%s","type":"record","fields":[%s]}`, schema.Namespace, schema.Name, strings.Join(fields, ",")))
	return l, err
}

// canonical reports whether body is exactly one record, with every number in
// its shortest form and within its type. goavro lets numbers wrap around, so one
// signed record would have many spellings, which other libraries read otherwise.
func (l *layout) canonical(body []byte) bool {
	ok := true
	number := func() int64 {
		n, size := binary.Varint(body)
		if ok = ok && size > 0 && (size == 1 || body[size-1] != 0); !ok {
			return 0
		}
		body = body[size:]
		return n
	}
	for _, t := range l.types {
		switch n := number(); t {
		case avroInt:
			ok = ok && n == int64(int32(n))
		case avroNullable:
			if n != 0 {
				number()
			}
		case avroBytes, avroString:
			if n < 0 || n > int64(len(body)) {
				return false
			}
			body = body[n:]
		}
	}
	return ok && len(body) == 0
}
