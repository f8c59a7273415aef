package pfcp

import (
	"encoding/binary"
	"net"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// This file builds PFCP messages, and the IEs that several of them share. Every list of IEs may contain nil,
// which stands for an optional IE that is left out.

// pfcpVersion is the version in every message's header (TS 29.244, 7.2.2).
const pfcpVersion = 1

// noSEID is the argument seid of encode for a node related message, whose header has no SEID.
const noSEID = 0

// isSessionMessage reports whether a message type is session related, and so has a SEID in its header (TS 29.244, 7.3).
func isSessionMessage(messageType uint8) bool {
	return messageType >= message.MsgTypeSessionEstablishmentRequest
}

// responseType returns the type of the message that answers a request (TS 29.244, 7.3).
func responseType(requestType uint8) uint8 { return requestType + 1 }

// encode returns a whole message. seid is ignored for a node related message.
func encode(messageType uint8, seid uint64, sequence uint32, elements ...*ie.IE) []byte {
	payload := encodeIEs(elements)
	header := message.NewHeaderNodeRelated(pfcpVersion, messageType, sequence, payload)
	if isSessionMessage(messageType) {
		const followOn, hasPriority, hasSEID, priority = 0, 0, 1, 0 // the flags FO, MP and S, and the message priority
		header = message.NewHeaderSessionRelated(pfcpVersion, followOn, hasPriority, hasSEID,
			messageType, seid, sequence, priority, payload)
	}
	encoded, _ := header.Marshal() // Marshal sizes its own buffer, so it cannot fail
	return encoded
}

// encodeIEs returns the type, length and payload of each IE, one after another (TS 29.244, 8.1.1).
func encodeIEs(elements []*ie.IE) []byte {
	size := 0
	for _, element := range elements {
		if element != nil {
			size += ieHeaderSize + len(element.Payload)
		}
	}
	b := make([]byte, 0, size)
	for _, element := range elements {
		if element != nil {
			b = binary.BigEndian.AppendUint32(b, uint32(element.Type)<<16|uint32(len(element.Payload)))
			b = append(b, element.Payload...)
		}
	}
	return b
}

// newGroupedIE returns a grouped IE that is only to be encoded: it has a payload, but no ChildIEs.
func newGroupedIE(ieType uint16, children ...*ie.IE) *ie.IE {
	return ie.New(ieType, encodeIEs(children))
}

// response encodes the response to r. The IEs that are mandatory for its type come first, and then elements.
func (c *clusterState) response(r *request, cause uint8, elements ...*ie.IE) []byte {
	var nodeID, recoveryTimeStamp *ie.IE
	if r.Type <= message.MsgTypeSessionEstablishmentRequest && r.Type != message.MsgTypePFDManagementRequest {
		nodeID = c.nodeID()
	}
	if r.Type == message.MsgTypeAssociationSetupRequest {
		recoveryTimeStamp = c.recoveryTimeStamp()
	}
	elements = append([]*ie.IE{nodeID, ie.NewCause(cause), recoveryTimeStamp}, elements...)
	return encode(responseType(r.Type), r.smfSEID, r.SequenceNumber, elements...)
}

// nodeID returns the cluster's Node ID, which is its PFCP address (TS 29.244, 8.2.38).
func (c *clusterState) nodeID() *ie.IE {
	address := c.PFCP.Address.Addr()
	return ie.New(ie.NodeID, append([]byte{bitIf(address.Is6(), nodeIDTypeIPv6)}, address.AsSlice()...))
}

// recoveryTimeStamp returns the cluster's Recovery Time Stamp (TS 29.244, 8.2.65). It is the time of the cluster's
// creation, because sessions survive every restart of its nodes.
func (c *clusterState) recoveryTimeStamp() *ie.IE {
	return ie.NewRecoveryTimeStamp(time.Unix(c.meta.CreatedAt, 0))
}

// upFunctionFeatures returns the optional features that the cluster supports (TS 29.244, 8.2.25).
func (c *clusterState) upFunctionFeatures() *ie.IE {
	const (
		ftup  = 0x10 // octet 5: the UPF allocates F-TEIDs
		empu  = 0x01 // octet 6: the UPF sends End Markers
		frrt  = 0x20 // octet 6: framed routing
		ueip  = 0x04 // octet 7: the UPF allocates UE addresses
		mnop  = 0x10 // octet 7: measurement of the number of packets
		vtime = 0x04 // octet 8: Quota Validity Time
	)
	return ie.NewUPFunctionFeatures(ftup, empu|frrt, bitIf(len(c.PFCP.Pools) > 0, ueip)|mnop, vtime)
}

// newFTEID returns an F-TEID with the first address of each family (TS 29.244, 8.2.3).
func newFTEID(teid uint32, addresses ...netip.Addr) *ie.IE {
	v4, v6 := firstOfEachFamily(addresses...)
	const noChooseID = 0
	return ie.NewFTEID(bitIf(v4 != nil, fteidV4)|bitIf(v6 != nil, fteidV6), teid, v4, v6, noChooseID)
}

// firstOfEachFamily returns the first IPv4 and the first IPv6 address, or nil, in the form that go-pfcp takes.
func firstOfEachFamily(addresses ...netip.Addr) (v4, v6 net.IP) {
	for _, address := range addresses {
		if address.Is4() && v4 == nil {
			v4 = address.AsSlice()
		} else if address.Is6() && v6 == nil {
			v6 = address.AsSlice()
		}
	}
	return v4, v6
}

// bitIf returns bit if set is true, and otherwise 0.
func bitIf(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}
