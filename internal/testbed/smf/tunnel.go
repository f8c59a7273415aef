package smf

import (
	"net/netip"

	"github.com/wmnsk/go-pfcp/ie"
)

// Tunnel is the receiving end of a GTP-U tunnel, at an address of either family or both.
type Tunnel struct {
	TEID   uint32
	V4, V6 netip.Addr
}

// TunnelAt returns a tunnel with a single address.
func TunnelAt(address netip.Addr, teid uint32) Tunnel {
	if address.Is4() {
		return Tunnel{TEID: teid, V4: address}
	}
	return Tunnel{TEID: teid, V6: address}
}

// IsValid reports whether the tunnel has an address.
func (t Tunnel) IsValid() bool { return t.V4.IsValid() || t.V6.IsValid() }

// Flags of an F-TEID (TS 29.244, 8.2.3). Outer Header Creation (8.2.56) uses the first two
// bits in the same way, for GTP-U over IPv4 and over IPv6.
const (
	tunnelV4 = 1 << iota
	tunnelV6
	choose
	chooseByID
)

// FTEID decodes the value of an F-TEID IE. If the CHOOSE flag is set, the tunnel is not valid.
func (e Elements) FTEID() Tunnel {
	if e.Octet(0)&choose != 0 {
		return Tunnel{}
	}
	return e.tunnel(1)
}

// OuterHeader decodes the value of an Outer Header Creation IE. The tunnel is valid only for GTP-U.
func (e Elements) OuterHeader() Tunnel { return e.tunnel(2) }

// tunnel decodes a TEID and its addresses, which follow flagsSize bytes of flags.
func (e Elements) tunnel(flagsSize int) Tunnel {
	t := Tunnel{TEID: uint32(e.Number(flagsSize, 4))}
	t.V4, t.V6 = e.addresses(flagsSize+4, e.Octet(0)&tunnelV4 != 0, e.Octet(0)&tunnelV6 != 0)
	return t
}

// addresses decodes an optional IPv4 address at an offset, and an optional IPv6 address after it.
func (e Elements) addresses(offset int, hasV4, hasV6 bool) (v4, v6 netip.Addr) {
	if hasV4 {
		v4, _ = netip.AddrFromSlice(e.bytes(offset, 4))
		offset += 4
	}
	if hasV6 {
		v6, _ = netip.AddrFromSlice(e.bytes(offset, 16))
	}
	return v4, v6
}

// FTEID returns the F-TEID IE that makes a gateway receive on the tunnel.
func (t Tunnel) FTEID() Elements {
	return Element(ie.FTEID, be.AppendUint32([]byte{t.familyFlags()}, t.TEID), t.V4.AsSlice(), t.V6.AsSlice())
}

// OuterHeader returns the Outer Header Creation IE that makes a gateway send to the tunnel.
func (t Tunnel) OuterHeader() Elements {
	return Element(ie.OuterHeaderCreation, be.AppendUint32([]byte{t.familyFlags(), 0}, t.TEID), t.V4.AsSlice(), t.V6.AsSlice())
}

// familyFlags returns the flags that say which addresses the tunnel has.
func (t Tunnel) familyFlags() uint8 {
	return flagIf(t.V4.IsValid(), tunnelV4) | flagIf(t.V6.IsValid(), tunnelV6)
}

// flagIf returns bit if set is true, and otherwise 0.
func flagIf(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}

// Flags of a UE IP Address (TS 29.244, 8.2.62). An F-SEID (8.2.37) has the first two. IPv6 is
// the lowest bit here, unlike in an F-TEID.
const (
	addressV6 = 1 << iota
	addressV4
	asDestination // the S/D flag: the UE's address is a packet's destination
	asSource      = 0
)

// UEAddresses decodes the value of a UE IP Address IE.
func (e Elements) UEAddresses() (v4, v6 netip.Addr) {
	return e.addresses(1, e.Octet(0)&addressV4 != 0, e.Octet(0)&addressV6 != 0)
}

// CreatedTunnel returns the F-TEID that the gateway chose for a PDR, or the zero Tunnel.
func (m *Message) CreatedTunnel(pdr uint16) Tunnel {
	for kind, rule := range m.All() {
		if (kind == ie.CreatedPDR || kind == ie.UpdatedPDR) && rule.Find(ie.PDRID).Number(0, 2) == uint64(pdr) {
			return rule.Find(ie.FTEID).FTEID()
		}
	}
	return Tunnel{}
}
