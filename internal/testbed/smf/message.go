package smf

import (
	"errors"
	"fmt"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// Port is PFCP's UDP port.
const Port = 8805

// The message header (TS 29.244, 7.2.2).
const (
	version1 = 1 << 5
	flagSEID = 1

	nodeHeaderSize    = 8
	sessionHeaderSize = 16
	sequenceMask      = 1<<24 - 1
)

// ErrMalformed is returned for a datagram that is not a well-formed PFCP message.
var ErrMalformed = errors.New("malformed PFCP message")

// Message is a PFCP message. It points into the bytes that it was parsed from.
type Message struct {
	Type     uint8
	SEID     uint64 // the receiver's SEID; only session messages have one
	Sequence uint32
	Elements
	// Raw is the whole datagram.
	Raw []byte
}

// Parse parses a datagram as strictly as Open5GS does: it must hold exactly one message of
// version 1, with no byte to spare.
func Parse(datagram []byte) (*Message, error) {
	m, size := parseHeader(datagram)
	// The version is in the top three bits. The length field leaves out the header's first four octets.
	if size == 0 || datagram[0]>>5 != 1 || 4+int(be.Uint16(datagram[2:])) != len(datagram) || !m.wellFormed() {
		return nil, ErrMalformed
	}
	return &m, nil
}

// parseHeader parses a message's header without checking it, and returns the header's size.
// The size is 0 if the datagram is too short.
func parseHeader(datagram []byte) (m Message, size int) {
	b, size := Elements(datagram), nodeHeaderSize
	if b.Octet(0)&flagSEID != 0 {
		m.SEID, size = b.Number(4, 8), sessionHeaderSize
	}
	if len(b) < size {
		return Message{}, 0
	}
	m.Type = b[1]
	m.Sequence = uint32(b.Number(size-4, 3))
	m.Elements = b[size:]
	m.Raw = b
	return m, size
}

// Marshal encodes a message from its IEs. Only session messages carry the SEID.
func Marshal(kind uint8, seid uint64, sequence uint32, parts ...Elements) []byte {
	size := sessionHeaderSize
	for _, part := range parts {
		size += len(part)
	}
	b := append(make([]byte, 0, size), version1, kind, 0, 0)
	if kind >= message.MsgTypeSessionEstablishmentRequest {
		b[0] |= flagSEID
		b = be.AppendUint64(b, seid)
	}
	b = be.AppendUint32(b, sequence<<8)
	for _, part := range parts {
		b = append(b, part...)
	}
	be.PutUint16(b[2:], uint16(len(b)-4))
	return b
}

// IsRequest reports whether the message is a request. Its answer then has the next higher
// type (TS 29.244, 7.3).
func (m *Message) IsRequest() bool {
	if m.Type <= message.MsgTypeVersionNotSupportedResponse {
		return m.Type%2 == 1 && m.Type != message.MsgTypeVersionNotSupportedResponse
	}
	return m.Type%2 == 0
}

// Decode returns go-pfcp's view of the message.
func (m *Message) Decode() (message.Message, error) { return message.Parse(m.Raw) }

// Cause returns an answer's cause (TS 29.244, 8.2.1), or 0 if it has none.
func (m *Message) Cause() uint8 { return m.Find(ie.Cause).Octet(0) }

// SenderSEID returns the SEID in the message's F-SEID, or 0.
func (m *Message) SenderSEID() uint64 { return m.Find(ie.FSEID).Number(1, 8) }

// RecoveryStamp returns when the sender last started, in seconds since 1900, or 0.
func (m *Message) RecoveryStamp() uint32 { return uint32(m.Find(ie.RecoveryTimeStamp).Number(0, 4)) }

// Err returns nil for an answer that accepts its request, and otherwise a [Refusal].
func (m *Message) Err() error {
	if m.Cause() == ie.CauseRequestAccepted || m.Type == message.MsgTypeHeartbeatResponse {
		return nil
	}
	return Refusal(m.Cause())
}

// Refusal is an error that holds the cause with which a request was rejected.
type Refusal uint8

var causeTexts = map[uint8]string{
	0:                                       "the answer has no cause",
	ie.CauseRequestRejected:                 "request rejected",
	ie.CauseSessionContextNotFound:          "session context not found",
	ie.CauseMandatoryIEMissing:              "mandatory IE missing",
	ie.CauseConditionalIEMissing:            "conditional IE missing",
	ie.CauseInvalidLength:                   "invalid length",
	ie.CauseMandatoryIEIncorrect:            "mandatory IE incorrect",
	ie.CauseInvalidForwardingPolicy:         "invalid forwarding policy",
	ie.CauseInvalidFTEIDAllocationOption:    "invalid F-TEID allocation option",
	ie.CauseNoEstablishedPFCPAssociation:    "no established association",
	ie.CauseRuleCreationModificationFailure: "rule creation or modification failure",
	ie.CausePFCPEntityInCongestion:          "congestion",
	ie.CauseNoResourcesAvailable:            "no resources available",
	ie.CauseServiceNotSupported:             "service not supported",
	ie.CauseSystemFailure:                   "system failure",
}

func (r Refusal) Error() string {
	if text, known := causeTexts[uint8(r)]; known {
		return fmt.Sprintf("refused with cause %d (%s)", uint8(r), text)
	}
	return fmt.Sprintf("refused with cause %d", uint8(r))
}
