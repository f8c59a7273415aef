package pfcp

import (
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// headerWith returns the header of a session related message with any payload, well formed or not.
func headerWith(messageType uint8, payload []byte) *message.Header {
	return message.NewHeaderSessionRelated(1, 0, 0, 1, messageType, 0, 1, 0, payload)
}

func TestDecodeChecksLengthsAndNesting(t *testing.T) {
	nested := func(depth int) []byte {
		element := fromCore
		for range depth {
			element = ie.NewPDI(element)
		}
		return encodeIEs(ies(element))
	}
	for _, test := range []struct {
		name       string
		payload    []byte
		extraBytes int // in the datagram, beyond the length in the header
		want       string
	}{
		{"no IEs", nil, 0, "accepted"},
		{"a vendor's IE", []byte{0x80, 1, 0, 3, 0, 9, 1}, 0, "accepted"},
		{"the deepest nesting", nested(maxGroupDepth), 0, "accepted"},
		{"deeper nesting", nested(maxGroupDepth + 1), 0, incorrect(ie.PDI)},
		{"a bundled message", nil, 16, withCause(ie.CauseInvalidLength)},
		{"half an IE header", []byte{0, 19}, 0, withCause(ie.CauseInvalidLength)},
		{"an IE beyond the message", []byte{0, 19, 0, 2, 1}, 0, badLength(ie.Cause)},
		{"an IE beyond its group", []byte{0, 2, 0, 4, 0, 20, 0, 4, 0, 19, 0, 0}, 0, badLength(ie.SourceInterface)},
		{"an oversize message", make([]byte, maxMessageSize), 0, withCause(ie.CauseNoResourcesAvailable)},
	} {
		header := headerWith(message.MsgTypeSessionModificationRequest, test.payload)
		_, err := new(decoder).decode(header, header.MarshalLen()+test.extraBytes)
		if got := verdictOf(err); got != test.want {
			t.Errorf("%s: got %s (%v), want %s", test.name, got, err, test.want)
		}
	}
}

func TestSenderSEID(t *testing.T) {
	const establishment, modification = message.MsgTypeSessionEstablishmentRequest, message.MsgTypeSessionModificationRequest
	nodeID := ie.NewNodeID("192.0.2.1", "", "")
	start := encodeIEs(ies(nodeID, ie.NewFSEID(77, ip("192.0.2.1"), nil)))
	for _, test := range []struct {
		name   string
		header *message.Header
		want   uint64
	}{
		{"an establishment", headerWith(establishment, start), 77},
		{"a malformed IE follows", headerWith(establishment, append(start, 0, 1, 0xff)), 77},
		{"the SEID is cut", headerWith(establishment, start[:len(start)-5]), 0},
		{"there is no F-SEID", headerWith(establishment, encodeIEs(ies(nodeID, nodeID, nodeID))), 0},
		{"a modification", headerWith(modification, start), 0},
	} {
		if got := senderSEID(test.header); got != test.want {
			t.Errorf("%s: got SEID %d, want %d", test.name, got, test.want)
		}
	}
}
