package pfcp

import (
	"encoding/binary"
	"iter"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// This file splits a message into information elements (IEs). go-pfcp's own parser is not used, because it believes
// lengths that are wrong, recurses without a limit, and allocates each IE by itself.

const (
	// maxMessageSize is the size of the largest message that is decoded.
	maxMessageSize = 32 << 10
	// maxGroupDepth is how deeply grouped IEs may nest. The standard's deepest nesting is 4.
	maxGroupDepth = 8
	// uncountedHeaderSize is the part of a message's header that its length field leaves out (TS 29.244, 7.2.2).
	uncountedHeaderSize = 4
	// ieHeaderSize is the size of an IE's type and length (TS 29.244, 8.1.1).
	ieHeaderSize = 4
)

// ieList is the IEs of a message or of a grouped IE, in their order on the wire.
type ieList []*ie.IE

// find returns the first IE of a type, or nil.
func (l ieList) find(ieType uint16) *ie.IE {
	for _, element := range l {
		if element.Type == ieType {
			return element
		}
	}
	return nil
}

// has reports whether the list has an IE of a type.
func (l ieList) has(ieType uint16) bool { return l.find(ieType) != nil }

// all iterates over the IEs of a type.
func (l ieList) all(ieType uint16) iter.Seq[*ie.IE] {
	return func(yield func(*ie.IE) bool) {
		for _, element := range l {
			if element.Type != ieType {
				continue
			}
			if !yield(element) {
				return
			}
		}
	}
}

// isGrouped says which IE types contain other IEs. It is a copy of go-pfcp's table, which takes a lock for each look-up.
var isGrouped = func() (table [512]bool) {
	for ieType := range table {
		table[ieType] = (&ie.IE{Type: uint16(ieType)}).IsGrouped()
	}
	return table
}()

// decoder splits messages into IEs. The zero value is ready to use. A decoder reuses its memory, so each
// result is valid until the next call.
type decoder struct {
	elements []ie.IE  // every IE of the message, at any depth
	pointers []*ie.IE // a pointer to each of elements; every ieList of the message is a part of this slice
}

// decode returns the IEs of a message that arrived in size bytes. The IEs' payloads point into the message.
func (d *decoder) decode(header *message.Header, size int) (ieList, error) {
	if declared := int(header.Length) + uncountedHeaderSize; declared != size {
		return nil, reject(ie.CauseInvalidLength, "the header says %d bytes, and there are %d", declared, size)
	}
	if size > maxMessageSize {
		return nil, reject(ie.CauseNoResourcesAvailable, "the message is over %d bytes", maxMessageSize)
	}
	// With room for the most IEs that the message could hold, appending never moves an IE that is pointed to.
	maxIEs := len(header.Payload) / ieHeaderSize
	d.elements, d.pointers = slices.Grow(d.elements[:0], maxIEs), slices.Grow(d.pointers[:0], maxIEs)
	const topLevel = 0
	return d.split(header.Payload, topLevel)
}

// split returns the IEs in b, which lies inside depth grouped IEs. It sets the ChildIEs of each grouped IE that it finds.
func (d *decoder) split(b []byte, depth int) (ieList, error) {
	start := len(d.pointers)
	for len(b) > 0 {
		if len(b) < ieHeaderSize {
			return nil, reject(ie.CauseInvalidLength, "%d bytes follow the last IE", len(b))
		}
		element := ie.IE{Type: binary.BigEndian.Uint16(b), Length: binary.BigEndian.Uint16(b[2:])}
		b = b[ieHeaderSize:]
		if int(element.Length) > len(b) {
			return nil, rejectIE(ie.CauseInvalidLength, element.Type, "is longer than what holds it")
		}
		element.Payload, b = b[:element.Length:element.Length], b[element.Length:]
		d.elements = append(d.elements, element)
		d.pointers = append(d.pointers, &d.elements[len(d.elements)-1])
	}
	list := ieList(slices.Clip(d.pointers[start:]))
	for _, element := range list {
		if int(element.Type) >= len(isGrouped) || !isGrouped[element.Type] {
			continue
		}
		if depth == maxGroupDepth {
			return nil, rejectIE(ie.CauseMandatoryIEIncorrect, element.Type, "is nested too deeply")
		}
		children, err := d.split(element.Payload, depth+1)
		if err != nil {
			return nil, err
		}
		element.ChildIEs = children
	}
	return list, nil
}

// senderSEID returns the SEID in the CP F-SEID of a Session Establishment Request (TS 29.244, 8.2.37), or else 0.
// It works even if the IEs after the F-SEID are malformed, so that the rejection can carry the SMF's SEID.
func senderSEID(header *message.Header) uint64 {
	if header.Type != message.MsgTypeSessionEstablishmentRequest {
		return 0
	}
	const seidOffset, seidSize = ieHeaderSize + 1, 8 // one octet of flags precedes the SEID
	for b := header.Payload; len(b) >= seidOffset+seidSize; {
		if binary.BigEndian.Uint16(b) == ie.FSEID {
			return binary.BigEndian.Uint64(b[seidOffset:])
		}
		b = b[min(len(b), ieHeaderSize+int(binary.BigEndian.Uint16(b[2:]))):]
	}
	return 0
}
