package pfcp

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

const (
	version = 1
	// maxMessageSize is that of the largest request that is carried out.
	maxMessageSize = 32 << 10
	// maxDepth is how deep grouped IEs may nest. The standard's deepest is 4.
	maxDepth = 8

	causeAddressesOccupied = 79
)

// refusal is why a request is rejected, in PFCP's terms and in people's.
type refusal struct {
	cause  uint8
	detail *ie.IE // the Offending IE or Failed Rule ID, if any
	reason string
}

func (r *refusal) Error() string { return r.reason }

func refuse(cause uint8, format string, args ...any) *refusal {
	return &refusal{cause: cause, reason: fmt.Sprintf(format, args...)}
}

func offence(cause uint8, ieType uint16, reason string) *refusal {
	return &refusal{cause, ie.NewOffendingIE(ieType), fmt.Sprintf("IE %d %s", ieType, reason)}
}

// ruleName is a rule of a session.
type ruleName struct {
	kind uint8
	id   uint32
}

func (r ruleName) fails(format string, args ...any) *refusal {
	kind := [...]string{ie.RuleIDTypePDR: "PDR", ie.RuleIDTypeFAR: "FAR", ie.RuleIDTypeQER: "QER", ie.RuleIDTypeURR: "URR"}[r.kind]
	reason := fmt.Sprintf("%s %d: %s", kind, r.id, fmt.Sprintf(format, args...))
	return &refusal{ie.CauseRuleCreationModificationFailure, ie.NewFailedRuleID(r.kind, r.id), reason}
}

// parseBody returns the IEs of a message of size bytes. The library believes
// lengths that are wrong, and recurses without a limit, so those are checked first.
func parseBody(header *message.Header, size int) (group, error) {
	switch {
	case int(header.Length)+4 != size:
		return nil, refuse(ie.CauseInvalidLength, "the header says %d bytes, and there are %d", int(header.Length)+4, size)
	case size > maxMessageSize:
		return nil, refuse(ie.CauseNoResourcesAvailable, "the message is over %d bytes", maxMessageSize)
	}
	if err := checkLengths(header.Payload, 0); err != nil {
		return nil, err
	}
	body, err := ie.ParseMultiIEs(header.Payload)
	if err != nil {
		return nil, refuse(ie.CauseInvalidLength, "%v", err)
	}
	return body, nil
}

func checkLengths(b []byte, depth int) error {
	for len(b) > 0 {
		if len(b) < 4 {
			return refuse(ie.CauseInvalidLength, "%d bytes follow the last IE", len(b))
		}
		element := ie.IE{Type: binary.BigEndian.Uint16(b)}
		end := 4 + int(binary.BigEndian.Uint16(b[2:]))
		switch {
		case end > len(b):
			return offence(ie.CauseInvalidLength, element.Type, "is longer than what holds it")
		case !element.IsGrouped():
		case depth == maxDepth:
			return offence(ie.CauseMandatoryIEIncorrect, element.Type, "is nested too deeply")
		default:
			if err := checkLengths(b[4:end], depth+1); err != nil {
				return err
			}
		}
		b = b[end:]
	}
	return nil
}

// senderSEID finds an establishment's F-SEID even if the rest is beyond reading.
func senderSEID(header *message.Header) uint64 {
	for b := header.Payload; len(b) >= 13 && header.Type == message.MsgTypeSessionEstablishmentRequest; {
		if binary.BigEndian.Uint16(b) == ie.FSEID {
			return binary.BigEndian.Uint64(b[5:])
		}
		b = b[min(len(b), 4+int(binary.BigEndian.Uint16(b[2:]))):]
	}
	return 0
}

func isSessionMessage(kind uint8) bool { return kind >= message.MsgTypeSessionEstablishmentRequest }

// encode makes a message. It passes over IEs that are nil.
func encode(kind uint8, seid uint64, sequence uint32, elements ...*ie.IE) []byte {
	var payload []byte
	for _, element := range elements {
		if element != nil {
			start := len(payload)
			payload = append(payload, make([]byte, element.MarshalLen())...)
			_ = element.MarshalTo(payload[start:]) // fails only without room
		}
	}
	header := message.NewHeaderNodeRelated(version, kind, sequence, payload)
	if isSessionMessage(kind) {
		header = message.NewHeaderSessionRelated(version, 0, 0, 1, kind, seid, sequence, 0, payload)
	}
	encoded, _ := header.Marshal() // likewise
	return encoded
}

// byFamily returns the first address of each family, or nil, as the library takes them.
func byFamily(addresses ...netip.Addr) (v4, v6 net.IP) {
	for _, a := range addresses {
		if a.Is4() && v4 == nil {
			v4 = a.AsSlice()
		} else if a.Is6() && v6 == nil {
			v6 = a.AsSlice()
		}
	}
	return v4, v6
}

func flag(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}

func newFTEID(teid uint32, addresses ...netip.Addr) *ie.IE {
	v4, v6 := byFamily(addresses...)
	return ie.NewFTEID(flag(v4 != nil, teidV4)|flag(v6 != nil, teidV6), teid, v4, v6, 0)
}

func (now *state) nodeID() *ie.IE {
	a := now.PFCP.Address.Addr()
	return ie.New(ie.NodeID, append([]byte{flag(a.Is6(), nodeIDv6)}, a.AsSlice()...))
}

// recoveryTimeStamp is when the cluster was created: only a new one has lost its sessions.
func (now *state) recoveryTimeStamp() *ie.IE {
	return ie.NewRecoveryTimeStamp(time.Unix(now.meta.CreatedAt, 0))
}

// features names what works, by the bits of each octet.
func (now *state) features() *ie.IE {
	const ftup, empu, frrt, ueip, mnop, vtime = 0x10, 0x01, 0x20, 0x04, 0x10, 0x04
	return ie.NewUPFunctionFeatures(ftup, empu|frrt, flag(len(now.PFCP.Pools) > 0, ueip)|mnop, vtime)
}
