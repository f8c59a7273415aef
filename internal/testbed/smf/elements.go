package smf

import (
	"encoding/binary"
	"iter"

	"github.com/wmnsk/go-pfcp/ie"
)

var be = binary.BigEndian

// elementHeaderSize is the size of an IE's type and length, in bytes.
const elementHeaderSize = 4

// Elements is a sequence of information elements (IEs) in wire format (TS 29.244, 8.1.1), or
// the value of a single IE. Reading allocates nothing, and a value that is absent or too short reads
// as zero. Decoding into go-pfcp's tree would cost more than a gateway spends on the whole request.
type Elements []byte

// Encode concatenates IEs built with go-pfcp, and skips nil IEs.
func Encode(elements ...*ie.IE) (encoded Elements) {
	for _, element := range elements {
		if element != nil {
			b, _ := element.Marshal() // fails only if the buffer is too small, and Marshal allocates its own
			encoded = append(encoded, b...)
		}
	}
	return encoded
}

// Element encodes one IE, grouped or not, whose value is the concatenation of the parts.
func Element(kind uint16, parts ...[]byte) Elements {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	element := be.AppendUint32(make([]byte, 0, elementHeaderSize+size), uint32(kind)<<16|uint32(uint16(size)))
	for _, part := range parts {
		element = append(element, part...)
	}
	return element
}

// cut splits off the first IE. It reports false if e does not start with a complete IE.
func (e Elements) cut() (kind uint16, value, rest Elements, ok bool) {
	if len(e) < elementHeaderSize {
		return 0, nil, e, false
	}
	end := elementHeaderSize + int(be.Uint16(e[2:]))
	if end > len(e) {
		return 0, nil, e, false
	}
	return be.Uint16(e), e[elementHeaderSize:end:end], e[end:], true
}

// wellFormed reports whether the IEs' lengths add up to exactly len(e).
func (e Elements) wellFormed() bool {
	for ok := true; ok; {
		_, _, e, ok = e.cut()
	}
	return len(e) == 0
}

// All yields each IE's type and value. It does not descend into grouped IEs.
func (e Elements) All() iter.Seq2[uint16, Elements] {
	return func(yield func(uint16, Elements) bool) {
		kind, value, rest, ok := e.cut()
		for ok {
			if more := yield(kind, value); !more {
				return
			}
			kind, value, rest, ok = rest.cut()
		}
	}
}

// Find returns the value of the first IE of a type, or nil.
func (e Elements) Find(wanted uint16) Elements {
	for kind, value := range e.All() {
		if kind == wanted {
			return value
		}
	}
	return nil
}

// Number reads a big-endian integer of size bytes at an offset in a value.
func (e Elements) Number(offset, size int) (n uint64) {
	for _, b := range e.bytes(offset, size) {
		n = n<<8 | uint64(b)
	}
	return n
}

// Octet reads one byte of a value.
func (e Elements) Octet(offset int) uint8 { return uint8(e.Number(offset, 1)) }

// bytes returns size bytes at an offset, or nil if the value is too short.
func (e Elements) bytes(offset, size int) []byte {
	if offset+size > len(e) {
		return nil
	}
	return e[offset : offset+size]
}
