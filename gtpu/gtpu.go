// Package gtpu reads and writes GTP-U version 1 (3GPP TS 29.281), in place and
// without allocating.
//
//	| flags (1) | type (1) | length (2) | TEID (4) |
//	| sequence (2) | N-PDU (1) | next extension (1) |   if any of E, S and PN is set
//	| size/4 (1) | content | next extension (1) | ...   while there is a next one
package gtpu

import (
	"encoding/binary"
	"errors"

	"github.com/bricks/bricks/internal/base/word"
)

var be = binary.BigEndian

// Port is GTP-U's UDP port.
const Port = 2152

// Type is a message type.
type Type uint8

// The messages of GTP-U.
const (
	EchoRequest         Type = 1
	EchoResponse        Type = 2
	ErrorIndication     Type = 26
	SupportedExtensions Type = 31
	EndMarker           Type = 254
	GPDU                Type = 255
)

// Direction is the type of a PDU session container (TS 38.415).
type Direction uint8

// The directions, as the container numbers them.
const (
	Downlink Direction = 0
	Uplink   Direction = 1
)

// Header sizes.
const (
	MinHeaderSize = 8
	QFIHeaderSize = 16

	optionalHeaderSize = 12
)

const (
	versionOne    = 0x30 // with protocol type GTP
	versionMask   = 0xf0
	flagExtension = 0x04
	flagSequence  = 0x02
	flagsOptional = 0x07

	extensionUDPPort      = 0x40
	extensionLongPDCP     = 0x82
	extensionContainer    = 0x85
	extensionPDCP         = 0xc0
	comprehensionRequired = 0x80
)

// Reasons for which Parse refuses a message.
var (
	ErrMalformed            = errors.New("gtpu: malformed header")
	ErrUnsupportedExtension = errors.New("gtpu: unknown extension header that may not be skipped")
)

// Header is a parsed header.
type Header struct {
	TEID     uint32
	Size     uint16 // with optional fields and extension headers
	Length   uint16 // of the whole message
	Sequence uint16
	Type     Type
	// QFI and Direction are the PDU session container's, if HasContainer.
	QFI          uint8
	Direction    Direction
	HasContainer bool
}

// Parse fills h from the message that starts b. After ErrUnsupportedExtension,
// h is complete too, for those who only observe.
func (h *Header) Parse(b []byte) error {
	if len(b) < MinHeaderSize || b[0]&versionMask != versionOne {
		return ErrMalformed
	}
	length := MinHeaderSize + int(be.Uint16(b[2:]))
	if length > len(b) || length > 0xffff {
		return ErrMalformed
	}
	*h = Header{TEID: be.Uint32(b[4:]), Size: MinHeaderSize, Length: uint16(length), Type: Type(b[1])}
	if b[0]&flagsOptional == 0 {
		return nil
	}
	return h.parseOptional(b[:length])
}

func (h *Header) parseOptional(b []byte) (err error) {
	if len(b) < optionalHeaderSize {
		return ErrMalformed
	}
	if b[0]&flagSequence != 0 {
		h.Sequence = be.Uint16(b[8:])
	}
	size := optionalHeaderSize
	for b[0]&flagExtension != 0 && b[size-1] != 0 {
		if size >= len(b) || b[size] == 0 || size+4*int(b[size]) > len(b) {
			return ErrMalformed
		}
		switch kind := b[size-1]; kind {
		case extensionContainer:
			h.HasContainer, h.Direction, h.QFI = true, Direction(b[size+1]>>4), b[size+2]&0x3f
		case extensionPDCP, extensionLongPDCP: // for handover between base stations
		default:
			if kind&comprehensionRequired != 0 {
				err = ErrUnsupportedExtension
			}
		}
		size += 4 * int(b[size])
	}
	h.Size = uint16(size)
	return err
}

// PlainGPDU reads a G-PDU of length bytes if it has one of the headers that
// PutGPDU writes, which nearly all have. Otherwise it returns size 0; use Parse.
func PlainGPDU(start *[QFIHeaderSize]byte, length int) (teid uint32, qfi uint8, size int) {
	const container, containerMask = extensionContainer<<32 | 1<<24, 0xffff<<24 | 0xff
	first := word.Load(start[:])
	switch int(first>>32) - length + MinHeaderSize {
	case versionOne<<24 | int(GPDU)<<16:
		size = MinHeaderSize
	case (versionOne|flagExtension)<<24 | int(GPDU)<<16:
		if word.Load(start[8:])&containerMask == container {
			qfi, size = start[14]&0x3f, QFIHeaderSize
		}
	}
	if length < size {
		size = 0
	}
	return uint32(first), qfi, size
}

// Payload is what follows the header of the parsed message.
func (h *Header) Payload(message []byte) []byte { return message[h.Size:h.Length] }

// SetTEID moves a message to another tunnel.
func SetTEID(message []byte, teid uint32) { be.PutUint32(message[4:], teid) }

// GPDUHeaderSize is the room that PutGPDU needs.
func GPDUHeaderSize(qfi uint8) int {
	if qfi == 0 {
		return MinHeaderSize
	}
	return QFIHeaderSize
}

// PutGPDU writes a header to the start of message, which must be the whole
// message. With a QFI of 0 there is no PDU session container, as in LTE.
func PutGPDU(message []byte, teid uint32, qfi uint8, direction Direction) {
	PutGPDUStart(message, len(message), teid, qfi, direction)
}

// PutGPDUStart is PutGPDU for a caller that has only the start of a message of length bytes.
func PutGPDUStart(start []byte, length int, teid uint32, qfi uint8, direction Direction) {
	first := versionOne<<56 | uint64(GPDU)<<48 | uint64(length-MinHeaderSize)<<32 | uint64(teid)
	if qfi != 0 {
		first |= flagExtension << 56
		word.Store(start[8:], extensionContainer<<32|1<<24|uint64(direction)<<20|uint64(qfi&0x3f)<<8)
	}
	word.Store(start, first)
}
