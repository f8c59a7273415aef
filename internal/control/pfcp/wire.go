package pfcp

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

const (
	version = 1
	// maxMessageSize is that of the largest request that is carried out.
	maxMessageSize = 32 << 10
	// maxDepth is how deep grouped IEs may nest. The standard's deepest is 4.
	maxDepth     = 8
	ieHeaderSize = 4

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

// isGrouped is the library's knowledge, without the lock that it takes for each question.
var isGrouped = func() (is [512]bool) {
	for ieType := range is {
		is[ieType] = (&ie.IE{Type: uint16(ieType)}).IsGrouped()
	}
	return is
}()

// tree is the memory for one message's IEs, which can be used again afterwards.
// The library's own parser believes lengths that are wrong, recurses without a
// limit, and allocates each IE by itself.
type tree struct {
	elements []ie.IE
	children []*ie.IE
}

// parse returns the IEs of a message of size bytes.
func (t *tree) parse(header *message.Header, size int) (group, error) {
	switch {
	case int(header.Length)+4 != size:
		return nil, refuse(ie.CauseInvalidLength, "the header says %d bytes, and there are %d", int(header.Length)+4, size)
	case size > maxMessageSize:
		return nil, refuse(ie.CauseNoResourcesAvailable, "the message is over %d bytes", maxMessageSize)
	}
	most := len(header.Payload) / ieHeaderSize
	t.elements, t.children = slices.Grow(t.elements[:0], most), slices.Grow(t.children[:0], most)
	return t.split(header.Payload, 0)
}

func (t *tree) split(b []byte, depth int) (group, error) {
	start := len(t.children)
	for len(b) > 0 {
		if len(b) < ieHeaderSize {
			return nil, refuse(ie.CauseInvalidLength, "%d bytes follow the last IE", len(b))
		}
		element := ie.IE{Type: binary.BigEndian.Uint16(b), Length: binary.BigEndian.Uint16(b[2:])}
		if b = b[ieHeaderSize:]; int(element.Length) > len(b) {
			return nil, offence(ie.CauseInvalidLength, element.Type, "is longer than what holds it")
		}
		element.Payload, b = b[:element.Length:element.Length], b[element.Length:]
		t.elements = append(t.elements, element)
		t.children = append(t.children, &t.elements[len(t.elements)-1])
	}
	g := group(slices.Clip(t.children[start:]))
	for _, element := range g {
		if int(element.Type) >= len(isGrouped) || !isGrouped[element.Type] {
			continue
		}
		if depth == maxDepth {
			return nil, offence(ie.CauseMandatoryIEIncorrect, element.Type, "is nested too deeply")
		}
		var err error
		if element.ChildIEs, err = t.split(element.Payload, depth+1); err != nil {
			return nil, err
		}
	}
	return g, nil
}

// senderSEID finds an establishment's F-SEID even if the rest is beyond reading.
func senderSEID(header *message.Header) uint64 {
	for b := header.Payload; len(b) >= 13 && header.Type == message.MsgTypeSessionEstablishmentRequest; {
		if binary.BigEndian.Uint16(b) == ie.FSEID {
			return binary.BigEndian.Uint64(b[5:])
		}
		b = b[min(len(b), ieHeaderSize+int(binary.BigEndian.Uint16(b[2:]))):]
	}
	return 0
}

func isSessionMessage(kind uint8) bool { return kind >= message.MsgTypeSessionEstablishmentRequest }

// join lays IEs out one after another, and passes over those that are nil.
func join(elements []*ie.IE) []byte {
	size := 0
	for _, element := range elements {
		if element != nil {
			size += ieHeaderSize + len(element.Payload)
		}
	}
	b := make([]byte, 0, size)
	for _, element := range elements {
		if element != nil {
			b = append(binary.BigEndian.AppendUint32(b, uint32(element.Type)<<16|uint32(len(element.Payload))), element.Payload...)
		}
	}
	return b
}

// grouped makes a grouped IE for encode.
func grouped(ieType uint16, parts ...*ie.IE) *ie.IE { return ie.New(ieType, join(parts)) }

func encode(kind uint8, seid uint64, sequence uint32, elements ...*ie.IE) []byte {
	payload := join(elements)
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
