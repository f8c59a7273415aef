package port

import "unsafe"

// Packet refers to a frame within a driver's buffer. It is a small value, like a slice, and
// copies of it share the buffer. The DPDK driver mirrors its layout in C.
//
//	| headroom | content: Bytes() | spare |
//	           |<-------- Room() -------->|
type Packet struct {
	data *byte // the first byte of the content
	// sizes packs 16 bits each of length, headroom and the buffer's size, from the lowest bit up. Separate
	// fields would be stored apart and then loaded together, which stalls the CPU.
	sizes uint64
}

const (
	// The positions of the headroom and the buffer's size in Packet.sizes.
	headroomShift = 16
	bufferShift   = 32
	// growFront, when added to Packet.sizes, adds one to the length and takes one from the headroom.
	growFront = 1 - 1<<headroomShift
)

// PacketIn returns the packet of length bytes that starts at offset headroom in a driver's buffer.
func PacketIn(buffer []byte, headroom, length int) Packet {
	return Packet{&buffer[headroom], uint64(length) | uint64(headroom)<<headroomShift | uint64(len(buffer))<<bufferShift}
}

// Start returns the address of the first byte of the content.
func (p Packet) Start() unsafe.Pointer { return unsafe.Pointer(p.data) }

// Len returns the size of the content in bytes.
func (p Packet) Len() int { return int(uint16(p.sizes)) }

func (p Packet) headroom() int { return int(uint16(p.sizes >> headroomShift)) }
func (p Packet) room() int     { return int(p.sizes>>bufferShift) - p.headroom() }

// Bytes returns the packet's content, in place.
func (p Packet) Bytes() []byte { return unsafe.Slice(p.data, p.Len()) }

// Room returns the buffer from the start of the content to the buffer's end.
func (p Packet) Room() []byte { return unsafe.Slice(p.data, p.room()) }

// Resized returns the packet with its length set to size, which must fit in Room.
func (p Packet) Resized(size int) Packet {
	if uint(size) > uint(p.room()) {
		panic("port: packet grown beyond its buffer")
	}
	return Packet{p.data, p.sizes&^0xffff | uint64(size)}
}

// Stripped returns the packet without its first n bytes.
func (p Packet) Stripped(n int) Packet {
	if uint(n) > uint(p.Len()) {
		panic("port: more stripped than the packet holds")
	}
	return p.withStartMoved(-n)
}

// Extended returns the packet with the last n bytes of its headroom added to the front of its content.
func (p Packet) Extended(n int) Packet {
	if uint(n) > uint(p.headroom()) {
		panic("port: out of headroom")
	}
	return p.withStartMoved(n)
}

// withStartMoved grows the content by n bytes at the front, or shrinks it if n is negative. It checks no bounds.
func (p Packet) withStartMoved(n int) Packet {
	return Packet{(*byte)(unsafe.Add(unsafe.Pointer(p.data), -n)), p.sizes + uint64(n*growFront)}
}

// Resize is Resized in place.
func (p *Packet) Resize(size int) { *p = p.Resized(size) }

// Strip is Stripped in place.
func (p *Packet) Strip(n int) { *p = p.Stripped(n) }

// Prepend is Extended in place, and returns the whole new content.
func (p *Packet) Prepend(n int) []byte {
	*p = p.Extended(n)
	return p.Bytes()
}

// Emptied returns an empty packet in the same buffer, with the standard Headroom.
func (p Packet) Emptied() Packet {
	return Packet{p.withStartMoved(p.headroom() - Headroom).data, p.sizes>>bufferShift<<bufferShift | Headroom<<headroomShift}
}
