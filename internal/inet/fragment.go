package inet

// fragmentHeaderSize is the size of IPv6's Fragment header (RFC 8200, 4.5).
const fragmentHeaderSize = 8

// Datagram identifies the datagram that a fragment belongs to (RFC 791, 3.2).
type Datagram struct {
	Source, Destination Addr
	ID                  uint32
	Protocol            uint8
}

// Piece says where a fragment's payload belongs in its datagram.
type Piece struct {
	Datagram
	Offset int  // in bytes
	More   bool // the More Fragments flag
}

// Piece returns the place of the parsed packet in its datagram. The packet must be a fragment.
func (ip *IP) Piece(packet []byte) Piece {
	piece := Piece{Datagram: Datagram{Source: ip.Source, Destination: ip.Destination, Protocol: ip.Protocol}}
	if ip.Family == V4 {
		flags := be.Uint16(packet[6:])
		piece.ID = uint32(be.Uint16(packet[4:]))
		piece.Offset = int(flags&fragmentOffsetMask) * 8
		piece.More = flags&flagMoreFragments != 0
		return piece
	}
	header := packet[ip.HeaderLength-fragmentHeaderSize:]
	piece.ID = be.Uint32(header[4:])
	piece.Offset = int(be.Uint16(header[2:]) &^ 7)
	piece.More = header[3]&1 != 0
	return piece
}

// Fragmenter cuts an IP packet into fragments (RFC 791, 3.2; RFC 8200, 4.5). Call Next until Done.
type Fragmenter struct {
	header     []byte // the packet's IP header, which each fragment repeats
	rest       []byte // the payload that has not been written yet
	family     Family
	offset     int    // of rest in the datagram, in bytes
	maxPayload int    // of one fragment; a multiple of 8
	id         uint32 // for IPv6's Fragment header
	more       bool   // whether the packet is itself a fragment with more to come
}

// NewFragmenter prepares to cut packet into fragments of at most mtu bytes. An IPv6 packet must have no
// extension headers, and its fragments are marked with id.
func NewFragmenter(packet []byte, mtu int, id uint32) Fragmenter {
	if packet[0]>>4 == 6 {
		return Fragmenter{
			header: packet[:IPv6HeaderSize], rest: packet[IPv6HeaderSize:], family: V6,
			maxPayload: (mtu - IPv6HeaderSize - fragmentHeaderSize) &^ 7, id: id,
		}
	}
	headerLength, flags := int(packet[0]&0xf)*4, be.Uint16(packet[6:])
	return Fragmenter{
		header: packet[:headerLength], rest: packet[headerLength:], maxPayload: (mtu - headerLength) &^ 7,
		offset: int(flags&fragmentOffsetMask) * 8, more: flags&flagMoreFragments != 0,
	}
}

// Done reports whether every fragment has been written.
func (f *Fragmenter) Done() bool { return len(f.rest) == 0 }

// Next writes the next fragment to b, which must have room for the MTU, and returns its size.
func (f *Fragmenter) Next(b []byte) int {
	payload := f.rest[:min(f.maxPayload, len(f.rest))]
	f.rest = f.rest[len(payload):]
	var more uint16
	if f.more || !f.Done() {
		more = 1
	}
	size := copy(b, f.header)
	if f.family == V4 {
		be.PutUint16(b[2:], uint16(size+len(payload)))
		be.PutUint16(b[6:], more*flagMoreFragments|uint16(f.offset/8))
		eachOption(b[:size], func(option []byte) {
			// Options without the copied flag belong in the first fragment only (RFC 791, 3.1).
			const copied, nop = 0x80, 1
			if f.offset > 0 && option[0]&copied == 0 {
				for i := range option {
					option[i] = nop
				}
			}
		})
		SetIPv4Checksum(b[:size])
	} else {
		be.PutUint64(b[size:], uint64(b[6])<<56|uint64(uint16(f.offset)|more)<<32|uint64(f.id))
		be.PutUint16(b[4:], uint16(fragmentHeaderSize+len(payload)))
		b[6] = protocolFragment
		size += fragmentHeaderSize
	}
	f.offset += len(payload)
	return size + copy(b[size:], payload)
}
