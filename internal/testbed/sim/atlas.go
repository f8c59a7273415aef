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
	// firstTEID begins the TEIDs that a replay chooses, out of people's way.
	firstTEID = 0x7e00_0000
	// A replay's subscribers are apart from those that a run may have kept. Beyond
	// so many, their addresses are used again.
	firstSubscriber, maxSubscribers = MaxSessions + 10_000, 100_000
	maxNesting                      = 8
)

// unmapped elements name hosts or networks for which the lab has no stand-in. They are left out.
var unmapped = []uint16{
	ie.RedirectInformation, ie.RemoteGTPUPeer, ie.TraceInformation, ie.FramedRoute, ie.FramedIPv6Route,
	ie.AlternativeSMFIPAddress, ie.CPPFCPEntityIPAddress, ie.IPMulticastAddressingInfo, ie.SourceIPAddress,
}

// atlas maps a capture's tunnels and subscribers onto the lab's. All recorded
// gateways become the one cluster, and all other tunnel ends its base stations.
type atlas struct {
	gateways map[inet.Addr]bool
	teids    map[tunnel]uint32
	// subscribers has the lab's addresses by the recorded one. Each recorded gateway has
	// its own, as they may give out the same. IPv6 is mapped by its first 64 bits.
	subscribers map[inet.Addr][]alias
	// How many of each the atlas has given out.
	teidCount, addressCount int
}

type alias struct {
	of      *peer
	address inet.Addr
}

func prefixOf(a inet.Addr) inet.Addr {
	if !a.Is4() {
		a.Lo = 0
	}
	return a
}

// within is the host a in another subscriber's prefix.
func within(prefix, a inet.Addr) inet.Addr {
	if !a.Is4() {
		prefix.Lo = a.Lo
	}
	return prefix
}

func (a *atlas) subscriber(of *peer, recorded inet.Addr) inet.Addr {
	key := prefixOf(recorded)
	for _, known := range a.subscribers[key] {
		if known.of == of {
			return within(known.address, recorded)
		}
	}
	a.addressCount++
	address := subscriberAddress(recorded.Family(), firstSubscriber+a.addressCount%maxSubscribers)
	a.subscribers[key] = append(a.subscribers[key], alias{of, address})
	return within(address, recorded)
}

// tunnel keeps the families. A tunnel to nowhere stays one.
func (a *atlas) tunnel(recorded smf.Tunnel) smf.Tunnel {
	ends := endsOf(recorded)
	if len(ends) == 0 {
		return recorded
	}
	if a.teids[ends[0]] == 0 {
		a.teidCount++
		a.nameTunnel(recorded, firstTEID+uint32(a.teidCount))
	}
	mapped, v4, v6 := smf.Tunnel{TEID: a.teids[ends[0]]}, lab.SimRAN[ends[0].endpoint.Lo%2], lab.SimRAN[2]
	if a.gateways[ends[0].endpoint] {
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

func (a *atlas) nameTunnel(recorded smf.Tunnel, teid uint32) {
	for _, end := range endsOf(recorded) {
		a.teids[end] = teid
	}
}

// learn pairs what the recorded gateway chose with what the cluster chose.
func (a *atlas) learn(of *peer, recorded, answer *smf.Message) {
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
			a.nameTunnel(rule.Find(ie.FTEID).FTEID(), t.TEID)
		}
		addresses := addressesOf(ours.Find(ie.UEIPAddress))
		for family, address := range addressesOf(rule.Find(ie.UEIPAddress)) {
			if key := prefixOf(address); !address.IsZero() && !addresses[family].IsZero() {
				others := slices.DeleteFunc(a.subscribers[key], func(known alias) bool { return known.of == of })
				a.subscribers[key] = append(others, alias{of, addresses[family]})
			}
		}
	}
}

// addressesOf reads a UE IP Address by family.
func addressesOf(value smf.Elements) [2]inet.Addr {
	v4, v6 := value.UEAddresses()
	if v6.Is4In6() {
		v6 = netip.Addr{}
	}
	return [2]inet.Addr{inet.AddrFrom(v4), inet.AddrFrom(v6)}
}

// translate returns a request for the lab. All that needs no mapping stays as it
// was, to the byte, since the oddities of real SMFs are what a replay is for.
func (a *atlas) translate(from *peer, request *smf.Message) []byte {
	be, headerSize := binary.BigEndian, len(request.Raw)-len(request.Elements)
	datagram := slices.Concat(request.Raw[:headerSize], a.elements(from, request.Elements, 0))
	be.PutUint16(datagram[2:], uint16(len(datagram)-4))
	be.PutUint32(datagram[headerSize-4:], from.client.NextSequence()<<8|uint32(datagram[headerSize-1]))
	if request.SEID != 0 {
		be.PutUint64(datagram[4:], from.seids[request.SEID])
	}
	return datagram
}

func (a *atlas) elements(from *peer, recorded smf.Elements, depth int) (mapped smf.Elements) {
	for kind, value := range recorded.All() {
		if depth < maxNesting && !slices.Contains(unmapped, kind) {
			mapped = append(mapped, a.element(from, kind, value, depth)...)
		}
	}
	return mapped
}

func (a *atlas) element(from *peer, kind uint16, value smf.Elements, depth int) smf.Elements {
	switch kind {
	case ie.NodeID:
		return from.client.NodeID()
	case ie.FSEID:
		return from.client.FSEID(value.Number(1, 8))
	case ie.RecoveryTimeStamp:
		return smf.Element(kind, binary.BigEndian.AppendUint32(nil, from.stamp(uint32(value.Number(0, 4)))))
	case ie.FTEID:
		if t := value.FTEID(); t.IsValid() {
			return a.tunnel(t).FTEID()
		}
	case ie.OuterHeaderCreation:
		if t := value.OuterHeader(); t.IsValid() {
			return a.tunnel(t).OuterHeader()
		}
		return nil // not GTP-U
	case ie.UEIPAddress:
		value = slices.Clone(value)
		v4, v6 := value.UEAddresses()
		offset := 1
		for _, address := range []netip.Addr{v4, v6} {
			if address.IsValid() && !address.IsUnspecified() {
				copy(value[offset:], a.subscriber(from, inet.AddrFrom(address)).Netip().AsSlice())
			}
			offset += address.BitLen() / 8
		}
	default:
		if element := (ie.IE{Type: kind}); element.IsGrouped() {
			value = a.elements(from, value, depth+1)
		}
	}
	return smf.Element(kind, value)
}
