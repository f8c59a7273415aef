package inet

import (
	"net"

	"github.com/bricks/bricks/internal/base/word"
)

// EtherTypes, and header sizes in bytes.
const (
	EtherTypeIPv4 = 0x0800
	EtherTypeARP  = 0x0806
	EtherTypeVLAN = 0x8100
	EtherTypeIPv6 = 0x86dd

	EthernetSize = 14
	VLANTagSize  = 4
)

// MAC is an Ethernet address in the low 48 bits. Zero means "no address".
type MAC uint64

// Broadcast is the address ff:ff:ff:ff:ff:ff.
const Broadcast MAC = 1<<48 - 1

// MACFrom reads an address from the start of b.
func MACFrom(b []byte) MAC { return MAC(be.Uint32(b))<<16 | MAC(be.Uint16(b[4:])) }

// Put writes the address to the first six bytes of b.
func (m MAC) Put(b []byte) {
	be.PutUint32(b, uint32(m>>16))
	be.PutUint16(b[4:], uint16(m))
}

func (m MAC) String() string { return net.HardwareAddr(be.AppendUint64(nil, uint64(m))[2:]).String() }

// IsGroup reports whether m is a multicast or the broadcast address.
func (m MAC) IsGroup() bool { return m>>40&1 != 0 }

// Ethernet is the header of an Ethernet frame, with at most one IEEE 802.1Q tag.
type Ethernet struct {
	Destination, Source MAC
	VLAN                uint16 // the VLAN ID, or 0 for no tag
	Type                uint16 // the EtherType of the payload
}

// ParseEthernet reads a header with at most one VLAN tag. It returns the
// header's size, or 0 if the frame is too short.
func ParseEthernet(frame []byte) (header Ethernet, size int) {
	if len(frame) < EthernetSize+VLANTagSize {
		return header, 0
	}
	header = Ethernet{Destination: MAC(be.Uint64(frame) >> 16), Source: MAC(be.Uint64(frame[6:]) >> 16), Type: be.Uint16(frame[12:])}
	if header.Type != EtherTypeVLAN {
		return header, EthernetSize
	}
	header.VLAN, header.Type = be.Uint16(frame[14:])&0xfff, be.Uint16(frame[16:])
	return header, EthernetSize + VLANTagSize
}

// Size returns the number of bytes that Put writes.
func (e Ethernet) Size() int {
	if e.VLAN != 0 {
		return EthernetSize + VLANTagSize
	}
	return EthernetSize
}

// Put writes the header to b, which must be exactly Size bytes.
func (e Ethernet) Put(b []byte) {
	_ = b[EthernetSize-1] // one bounds check for the writes below
	word.Store(b, uint64(e.Destination<<16|e.Source>>32))
	be.PutUint32(b[8:], uint32(e.Source))
	if e.VLAN != 0 {
		be.PutUint32(b[12:], EtherTypeVLAN<<16|uint32(e.VLAN))
	}
	be.PutUint16(b[len(b)-2:], e.Type)
}
