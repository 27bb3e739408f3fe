package schemas

import (
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/gridveil/gridveil/market"
)

// A binder copies between a record's fields and goavro's generic form, in
// either direction, so that each record lists its fields once.
type binder struct {
	native   map[string]any
	decoding bool
	failed   bool
	size     int // an upper bound on the encoding so far
}

// encoders keeps binders with their maps, which cost more to grow than a small record to encode.
var encoders = sync.Pool{New: func() any { return &binder{native: map[string]any{}} }}

func (b *binder) recycle() {
	clear(b.native)
	*b = binder{native: b.native}
	encoders.Put(b)
}

// field binds a value whose Go type is the one that goavro uses.
func field[T any](b *binder, name string, v *T) {
	if !b.decoding {
		b.native[name] = *v
		b.size += 10
		return
	}
	got, ok := b.native[name].(T)
	*v, b.failed = got, b.failed || !ok
}

func (b *binder) bytes(name string, v *[]byte) {
	field(b, name, v)
	if b.size += len(*v); b.decoding {
		*v = slices.Clip(*v) // an append must not write over the next field
	}
}

func (b *binder) text(name string, v *string) {
	field(b, name, v)
	b.size += len(*v)
	b.failed = b.failed || !utf8.ValidString(*v)
}

// count binds an Avro int. None of ours is negative.
func (b *binder) count(name string, v *int) {
	n := int32(*v)
	field(b, name, &n)
	if b.decoding {
		*v, b.failed = int(n), b.failed || n < 0
	}
}

func (b *binder) slot(name string, v *market.Slot) { field(b, name, (*int64)(v)) }

func (b *binder) servers(name string, v *Servers) {
	n := int(*v)
	b.count(name, &n)
	if b.decoding {
		*v, b.failed = Servers(n), b.failed || n != int(Servers(n))
	}
}

// fixed binds a bytes field that must have exactly the length of v.
func (b *binder) fixed(name string, v []byte) {
	got := v
	b.bytes(name, &got)
	if b.decoding {
		b.failed = b.failed || len(got) != len(v)
		copy(v, got)
	}
}

func (b *binder) party(name string, v *market.Party) {
	text := v.String()
	b.text(name, &text)
	if b.decoding && v.UnmarshalText([]byte(text)) != nil {
		b.failed = true
	}
}

// nullable binds a long that is null unless known.
func (b *binder) nullable(name string, v *int64, known bool) {
	switch {
	case b.decoding && known:
		union, _ := b.native[name].(map[string]any)
		got, ok := union["long"].(int64)
		*v, b.failed = got, b.failed || !ok
	case b.decoding:
		b.failed = b.failed || b.native[name] != nil
	case known:
		b.native[name] = map[string]any{"long": *v}
	default:
		b.native[name] = nil
	}
	b.size += 11
}
