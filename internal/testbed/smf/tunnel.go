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

// TunnelAt returns the tunnel with one address.
func TunnelAt(address netip.Addr, teid uint32) Tunnel {
	if address.Is4() {
		return Tunnel{TEID: teid, V4: address}
	}
	return Tunnel{TEID: teid, V6: address}
}

// IsValid reports whether the tunnel has an address.
func (t Tunnel) IsValid() bool { return t.V4.IsValid() || t.V6.IsValid() }

// Flags of an F-TEID. Outer Header Creation has the first two for GTP-U as well.
const (
	tunnelV4 = 1 << iota
	tunnelV6
	choose
	chooseByID
)

// FTEID reads the value of an F-TEID. One that says CHOOSE is not valid.
func (e Elements) FTEID() Tunnel {
	if e.Octet(0)&choose != 0 {
		return Tunnel{}
	}
	return e.tunnel(1)
}

// OuterHeader reads the value of an Outer Header Creation. Only one for GTP-U is valid.
func (e Elements) OuterHeader() Tunnel { return e.tunnel(2) }

func (e Elements) tunnel(flagsSize int) Tunnel {
	t := Tunnel{TEID: uint32(e.Number(flagsSize, 4))}
	t.V4, t.V6 = e.addresses(flagsSize+4, e.Octet(0)&tunnelV4 != 0, e.Octet(0)&tunnelV6 != 0)
	return t
}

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

// FTEID is the element that has a gateway receive on the tunnel.
func (t Tunnel) FTEID() Elements {
	return Element(ie.FTEID, be.AppendUint32([]byte{t.families()}, t.TEID), t.V4.AsSlice(), t.V6.AsSlice())
}

// OuterHeader is the element that has a gateway send to the tunnel.
func (t Tunnel) OuterHeader() Elements {
	return Element(ie.OuterHeaderCreation, be.AppendUint32([]byte{t.families(), 0}, t.TEID), t.V4.AsSlice(), t.V6.AsSlice())
}

func (t Tunnel) families() uint8 {
	return flag(t.V4.IsValid(), tunnelV4) | flag(t.V6.IsValid(), tunnelV6)
}

func flag(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}

// Flags of a UE IP Address and of an F-SEID, where the families are the other way round.
const (
	addressV6 = 1 << iota
	addressV4
	asDestination
)

// UEAddresses reads the value of a UE IP Address.
func (e Elements) UEAddresses() (v4, v6 netip.Addr) {
	return e.addresses(1, e.Octet(0)&addressV4 != 0, e.Octet(0)&addressV6 != 0)
}

// CreatedTunnel is the F-TEID that an answer gives a PDR.
func (m *Message) CreatedTunnel(pdr uint16) Tunnel {
	for kind, rule := range m.All() {
		if (kind == ie.CreatedPDR || kind == ie.UpdatedPDR) && rule.Find(ie.PDRID).Number(0, 2) == uint64(pdr) {
			return rule.Find(ie.FTEID).FTEID()
		}
	}
	return Tunnel{}
}
