package inet

// PlainIPv4 is the header that nearly all IPv4 packets have: no options, and no
// fragment. Its methods are small enough to inline, and need no bounds checks.
type PlainIPv4 [IPv4HeaderSize]byte

// IsPlain reports whether h is such a header.
func (h *PlainIPv4) IsPlain() bool {
	return be.Uint64(h[:])&(0xff<<56|flagMoreFragments|fragmentOffset) == 0x45<<56
}

// Valid reports whether h is such a header, with a correct checksum.
func (h *PlainIPv4) Valid() bool {
	return h.IsPlain() && (uint64(be.Uint32(h[:]))+uint64(be.Uint32(h[4:]))+uint64(be.Uint32(h[8:]))+
		uint64(be.Uint32(h[12:]))+uint64(be.Uint32(h[16:])))%0xffff == 0
}

// Length is the packet's, as the header claims it.
func (h *PlainIPv4) Length() int { return int(be.Uint16(h[2:])) }

// TTL is the hop limit.
func (h *PlainIPv4) TTL() uint8 { return h[8] }

// Protocol is that of the payload.
func (h *PlainIPv4) Protocol() uint8 { return h[9] }

// Source is the sender's address.
func (h *PlainIPv4) Source() uint32 { return be.Uint32(h[12:]) }

// Destination is the receiver's address.
func (h *PlainIPv4) Destination() uint32 { return be.Uint32(h[16:]) }

// DecrementTTL takes one from the hop limit (RFC 1624).
func (h *PlainIPv4) DecrementTTL() {
	sum := uint32(be.Uint16(h[10:])) + 0x100
	h[8]--
	be.PutUint16(h[10:], uint16(sum+(sum+1)>>16))
}

// Put writes the header of a packet of length bytes.
func (h *PlainIPv4) Put(source, destination uint32, protocol uint8, length int, id uint16) {
	first, second := 0x45<<24|uint64(length), DefaultTTL<<24|uint64(protocol)<<16
	checksum := 0xfffe - (first+second+uint64(id)+uint64(source)+uint64(destination)-1)%0xffff
	be.PutUint64(h[:], first<<32|uint64(id)<<16)
	be.PutUint64(h[8:], (second|checksum)<<32|uint64(source))
	be.PutUint32(h[16:], destination)
}

// Routable4 is Addr.Routable for an IPv4 address.
func Routable4(a uint32) bool { return a>>24-1 < 223 && a>>24 != 127 && a>>16 != 0xa9fe }
