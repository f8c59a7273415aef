package sim

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

const (
	// firstTEID is where the TEIDs that a replay chooses begin, far from those that people choose.
	firstTEID = 0x7e00_0000
	// A replay's subscribers have indices above those that a Load may have left in the cluster.
	// After maxSubscribers, their addresses are used again.
	firstSubscriber = MaxSessions + 10_000
	maxSubscribers  = 100_000
	// maxNesting is the depth of grouped IEs beyond which their contents are left out.
	maxNesting = 8
)

// unmappedIEs name hosts or networks for which the lab has no counterpart. A replay leaves them out.
var unmappedIEs = []uint16{
	ie.RedirectInformation, ie.RemoteGTPUPeer, ie.TraceInformation, ie.FramedRoute, ie.FramedIPv6Route,
	ie.AlternativeSMFIPAddress, ie.CPPFCPEntityIPAddress, ie.IPMulticastAddressingInfo, ie.SourceIPAddress,
}

// addressMap maps the tunnels and UE addresses that a capture recorded onto the lab's. Every
// recorded gateway becomes the cluster, and every other tunnel endpoint a simulated base station.
type addressMap struct {
	gateways map[inet.Addr]bool // the GTP-U addresses of the recorded gateways
	teids    map[tunnel]uint32  // the lab's TEID for each recorded tunnel
	// ues holds the lab's addresses for each recorded UE address or IPv6 /64. There is one for
	// each association, because two recorded gateways may have used the same address.
	ues map[inet.Addr][]mappedUE
	// teidCount and addressCount are how many TEIDs and UE addresses the map has chosen.
	teidCount, addressCount int
}

// mappedUE is the lab's address for a recorded UE of one SMF's association.
type mappedUE struct {
	owner   *replaySMF
	address inet.Addr
}

// prefixOf returns an IPv6 address's /64, or an IPv4 address as it is.
func prefixOf(a inet.Addr) inet.Addr {
	if !a.Is4() {
		a.Lo = 0
	}
	return a
}

// withPrefix moves an IPv6 address into another /64, and keeps its interface ID. For IPv4 it returns prefix.
func withPrefix(prefix, a inet.Addr) inet.Addr {
	if !a.Is4() {
		prefix.Lo = a.Lo
	}
	return prefix
}

// mapUE returns the lab's address for a recorded UE address, and chooses one at the first call.
func (a *addressMap) mapUE(owner *replaySMF, recorded inet.Addr) inet.Addr {
	key := prefixOf(recorded)
	for _, known := range a.ues[key] {
		if known.owner == owner {
			return withPrefix(known.address, recorded)
		}
	}
	a.addressCount++
	address := subscriberAddress(recorded.Family(), firstSubscriber+a.addressCount%maxSubscribers)
	a.ues[key] = append(a.ues[key], mappedUE{owner: owner, address: address})
	return withPrefix(address, recorded)
}

// mapTunnel returns the lab's tunnel for a recorded tunnel, with addresses of the same families.
// A tunnel with no usable address is returned as it is.
func (a *addressMap) mapTunnel(recorded smf.Tunnel) smf.Tunnel {
	ends := splitByAddress(recorded)
	if len(ends) == 0 {
		return recorded
	}
	if a.teids[ends[0]] == 0 {
		a.teidCount++
		a.setTEID(recorded, firstTEID+uint32(a.teidCount))
	}
	mapped := smf.Tunnel{TEID: a.teids[ends[0]]}
	v4, v6 := lab.SimRAN[ends[0].address.Lo%2], lab.SimRAN[2] // the lab has two IPv4 base stations, then one for IPv6
	if a.gateways[ends[0].address] {
		v4, v6 = lab.GTPU[inet.V4], lab.GTPU[inet.V6]
	}
	if recorded.V4.IsValid() {
		mapped.V4 = v4
	}
	if recorded.V6.IsValid() {
		mapped.V6 = v6
	}
	return mapped
}

// setTEID maps a recorded tunnel, under each of its addresses, to a TEID in the lab.
func (a *addressMap) setTEID(recorded smf.Tunnel, teid uint32) {
	for _, end := range splitByAddress(recorded) {
		a.teids[end] = teid
	}
}

// learnChoices compares the recorded gateway's answer with the cluster's answer to the same request.
// It maps the F-TEIDs and UE addresses that the recorded gateway chose to those that the cluster chose.
func (a *addressMap) learnChoices(owner *replaySMF, recorded, answer *smf.Message) {
	chosen := map[string]smf.Elements{}
	for kind, rule := range answer.All() {
		if kind == ie.CreatedPDR || kind == ie.UpdatedPDR {
			chosen[string(rule.Find(ie.PDRID))] = rule
		}
	}
	for kind, rule := range recorded.All() {
		ours := chosen[string(rule.Find(ie.PDRID))]
		if kind != ie.CreatedPDR && kind != ie.UpdatedPDR || ours == nil {
			continue
		}
		if t := ours.Find(ie.FTEID).FTEID(); t.IsValid() {
			a.setTEID(rule.Find(ie.FTEID).FTEID(), t.TEID)
		}
		addresses := addressesOf(ours.Find(ie.UEIPAddress))
		for family, address := range addressesOf(rule.Find(ie.UEIPAddress)) {
			if key := prefixOf(address); !address.IsZero() && !addresses[family].IsZero() {
				others := slices.DeleteFunc(a.ues[key], func(known mappedUE) bool { return known.owner == owner })
				a.ues[key] = append(others, mappedUE{owner: owner, address: addresses[family]})
			}
		}
	}
}

// addressesOf decodes the value of a UE IP Address IE, indexed by family. An absent address is zero.
func addressesOf(value smf.Elements) [2]inet.Addr {
	v4, v6 := value.UEAddresses()
	if v6.Is4In6() {
		v6 = netip.Addr{}
	}
	return [2]inet.Addr{inet.AddrFrom(v4), inet.AddrFrom(v6)}
}

// translate rewrites a recorded request for the lab, with a fresh sequence number. Whatever needs no
// mapping stays the same to the byte, since the oddities of real SMFs are what a replay tests.
func (a *addressMap) translate(from *replaySMF, request *smf.Message) []byte {
	be, headerSize := binary.BigEndian, len(request.Raw)-len(request.Elements)
	datagram := slices.Concat(request.Raw[:headerSize], a.translateIEs(from, request.Elements, 0))
	// Patch the header's length, sequence number and SEID (TS 29.244 clause 7.2.2).
	be.PutUint16(datagram[2:], uint16(len(datagram)-4))
	be.PutUint32(datagram[headerSize-4:], from.client.NextSequence()<<8|uint32(datagram[headerSize-1]))
	if request.SEID != 0 {
		be.PutUint64(datagram[4:], from.seids[request.SEID])
	}
	return datagram
}

// translateIEs rewrites a sequence of IEs that lies depth groups deep.
func (a *addressMap) translateIEs(from *replaySMF, recorded smf.Elements, depth int) (mapped smf.Elements) {
	for kind, value := range recorded.All() {
		if depth < maxNesting && !slices.Contains(unmappedIEs, kind) {
			mapped = append(mapped, a.translateIE(from, kind, value, depth)...)
		}
	}
	return mapped
}

// translateIE returns one IE rewritten for the lab, or nil if the IE must be left out.
func (a *addressMap) translateIE(from *replaySMF, kind uint16, value smf.Elements, depth int) smf.Elements {
	switch kind {
	case ie.NodeID:
		return from.client.NodeID()
	case ie.FSEID:
		return from.client.FSEID(value.Number(1, 8)) // the SEID follows one octet of flags
	case ie.RecoveryTimeStamp:
		return smf.Element(kind, binary.BigEndian.AppendUint32(nil, from.mapStamp(uint32(value.Number(0, 4)))))
	case ie.FTEID:
		if t := value.FTEID(); t.IsValid() {
			return a.mapTunnel(t).FTEID()
		}
	case ie.OuterHeaderCreation:
		if t := value.OuterHeader(); t.IsValid() {
			return a.mapTunnel(t).OuterHeader()
		}
		return nil // not GTP-U
	case ie.UEIPAddress:
		value = slices.Clone(value)
		v4, v6 := value.UEAddresses()
		offset := 1 // after the flags
		for _, address := range []netip.Addr{v4, v6} {
			if address.IsValid() && !address.IsUnspecified() {
				copy(value[offset:], a.mapUE(from, inet.AddrFrom(address)).Netip().AsSlice())
			}
			offset += address.BitLen() / 8
		}
	default:
		if element := (ie.IE{Type: kind}); element.IsGrouped() {
			value = a.translateIEs(from, value, depth+1)
		}
	}
	return smf.Element(kind, value)
}
