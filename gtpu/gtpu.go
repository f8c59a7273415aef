// Package gtpu reads and writes GTP-U version 1 (3GPP TS 29.281), in place and
// without allocating. A message starts with this header (TS 29.281, 5.1 and 5.2.1),
// whose sizes are in bytes:
//
//	| flags (1) | type (1) | length (2) | TEID (4) |
//	| sequence (2) | N-PDU (1) | next extension (1) |   if any of E, S and PN is set
//	| size/4 (1) | content | next extension (1) | ...   while there is a next extension
//
// To read any message, call [Header.Parse] and then [Header.Payload]. [ParseGPDUFast] is a
// shortcut for the two commonest headers. To send a user's packet, leave [GPDUHeaderSize]
// bytes in front of it and call [PutGPDU]. The Append functions build signalling messages.
package gtpu

import (
	"encoding/binary"
	"errors"

	"github.com/bricks/bricks/internal/base/word"
)

var be = binary.BigEndian

// Port is GTP-U's UDP port (TS 29.281, 4.4.2).
const Port = 2152

// Type is the Message Type field of the header.
type Type uint8

// The message types of GTP-U (TS 29.281, 6.1).
const (
	EchoRequest         Type = 1
	EchoResponse        Type = 2
	ErrorIndication     Type = 26
	SupportedExtensions Type = 31
	EndMarker           Type = 254
	GPDU                Type = 255
)

// Direction is the PDU Type field of a PDU Session Container (TS 38.415, 5.5.3.1).
type Direction uint8

// The directions, as the container numbers them.
const (
	Downlink Direction = 0
	Uplink   Direction = 1
)

// Header sizes, in bytes.
const (
	MinHeaderSize = 8  // the mandatory fields alone
	QFIHeaderSize = 16 // with a PDU Session Container of four bytes, which carries the QFI

	optionalHeaderSize = 12 // with the optional fields, and no extension header
)

const (
	// The first byte of the header.
	versionOne    = 0x30 // version 1, with protocol type GTP
	versionMask   = 0xf0
	flagExtension = 0x04 // E
	flagSequence  = 0x02 // S
	flagsOptional = 0x07 // E, S and PN

	// Extension header types (TS 29.281, 5.2.1).
	extensionUDPPort      = 0x40
	extensionLongPDCP     = 0x82
	extensionContainer    = 0x85 // the PDU Session Container
	extensionPDCP         = 0xc0
	comprehensionRequired = 0x80 // set in the types that a tunnel's endpoint may not skip
)

// Reasons for which Parse refuses a message.
var (
	ErrMalformed            = errors.New("gtpu: malformed header")
	ErrUnsupportedExtension = errors.New("gtpu: unknown extension header that may not be skipped")
)

// Header holds the fields of a parsed GTP-U header.
type Header struct {
	TEID     uint32
	Size     uint16 // of the header in bytes, with optional fields and extension headers
	Length   uint16 // of the whole message in bytes; unlike the field on the wire, it counts the first eight
	Sequence uint16 // 0 unless the S flag is set
	Type     Type
	// QFI and Direction come from the PDU Session Container, and are valid if HasContainer is set.
	QFI          uint8
	Direction    Direction
	HasContainer bool
}

// Parse fills h from the message at the start of b. After ErrUnsupportedExtension h is
// complete too, so a caller that only observes traffic can go on.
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

// parseOptional reads the optional fields and walks the chain of extension headers.
// b is the whole message.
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
		case extensionContainer: // TS 38.415, 5.5.2
			h.HasContainer = true
			h.Direction = Direction(b[size+1] >> 4)
			h.QFI = b[size+2] & 0x3f
		case extensionPDCP, extensionLongPDCP:
			// PDCP numbers matter only to base stations during a handover, so they are skipped.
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

// ParseGPDUFast reads a G-PDU of length bytes that has one of the two headers that PutGPDU
// writes, as nearly all do. It returns the header's size, or 0 if the message needs Header.Parse.
func ParseGPDUFast(start *[QFIHeaderSize]byte, length int) (teid uint32, qfi uint8, size int) {
	// In the second eight bytes: a container of four bytes comes next, and nothing follows it.
	const container, containerMask = extensionContainer<<32 | 1<<24, 0xffff<<24 | 0xff
	first := word.Load(start[:])
	// Subtracting the expected length field leaves the flags and the type, so one comparison checks all three.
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

// Payload returns what follows the header in the message that h was parsed from.
func (h *Header) Payload(message []byte) []byte { return message[h.Size:h.Length] }

// SetTEID overwrites the TEID in a message's header.
func SetTEID(message []byte, teid uint32) { be.PutUint32(message[4:], teid) }

// GPDUHeaderSize returns the size of the header that PutGPDU writes for a QFI.
func GPDUHeaderSize(qfi uint8) int {
	if qfi == 0 {
		return MinHeaderSize
	}
	return QFIHeaderSize
}

// PutGPDU writes a G-PDU header to the start of message, which must be the whole
// message. With a QFI of 0 there is no PDU Session Container, as in LTE.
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
