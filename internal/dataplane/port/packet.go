package port

import "unsafe"

// Packet is a window onto a driver's buffer. The DPDK driver mirrors its layout in C.
type Packet struct {
	data *byte
	// sizes holds 16 bits each of length, headroom and the buffer's size. Separate
	// fields would be stored apart and then loaded together, which stalls the CPU.
	sizes uint64
}

const (
	headroomShift = 16
	bufferShift   = 32
	// growFront adds one to the length and takes one from the headroom.
	growFront = 1 - 1<<headroomShift
)

// PacketIn returns the packet that starts at headroom in a driver's buffer.
func PacketIn(buffer []byte, headroom, length int) Packet {
	return Packet{&buffer[headroom], uint64(length) | uint64(headroom)<<headroomShift | uint64(len(buffer))<<bufferShift}
}

// Start is where the content begins.
func (p Packet) Start() unsafe.Pointer { return unsafe.Pointer(p.data) }

// Len is the size of the content.
func (p Packet) Len() int { return int(uint16(p.sizes)) }

func (p Packet) headroom() int { return int(uint16(p.sizes >> headroomShift)) }
func (p Packet) room() int     { return int(p.sizes>>bufferShift) - p.headroom() }

// Bytes is the packet's content.
func (p Packet) Bytes() []byte { return unsafe.Slice(p.data, p.Len()) }

// Room is the buffer from the start of the content to its very end.
func (p Packet) Room() []byte { return unsafe.Slice(p.data, p.room()) }

// Resized returns the packet with another size, within Room.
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
	return p.moved(-n)
}

// Extended returns the packet with n bytes of its headroom in front.
func (p Packet) Extended(n int) Packet {
	if uint(n) > uint(p.headroom()) {
		panic("port: out of headroom")
	}
	return p.moved(n)
}

func (p Packet) moved(n int) Packet {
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

// Emptied returns the packet's buffer as Allocate would.
func (p Packet) Emptied() Packet {
	return Packet{p.moved(p.headroom() - Headroom).data, p.sizes>>bufferShift<<bufferShift | Headroom<<headroomShift}
}

// Pool is a queue's spare buffers. It supplies Queue's Allocate and Free.
type Pool struct{ free []Packet }

// PoolSize is enough for a worker's bursts in and out.
const PoolSize = 8 * MaxBurst

// NewBuffers returns empty packets for frames of up to frameRoom bytes.
func NewBuffers(count, frameRoom int) []Packet {
	// An odd number of cache lines spreads the packets' headers over all cache sets.
	size := ((Headroom+frameRoom)/64 + 1 | 1) * 64
	packets, memory := make([]Packet, count), make([]byte, count*size+1) // the last packet's end is an address too
	for i := range packets {
		packets[i] = PacketIn(memory[i*size:][:size], Headroom, 0)
	}
	return packets
}

// NewPool returns PoolSize buffers for frames of up to frameRoom bytes.
func NewPool(frameRoom int) *Pool { return &Pool{NewBuffers(PoolSize, frameRoom)} }

// Allocate implements [Queue].
func (p *Pool) Allocate() (Packet, bool) {
	last := len(p.free) - 1
	if last < 0 {
		return Packet{}, false
	}
	packet := p.free[last].Emptied()
	p.free = p.free[:last]
	return packet, true
}

// Take fills packets, which must be no more than are Available. They are not yet Emptied.
func (p *Pool) Take(packets []Packet) {
	left := len(p.free) - len(packets)
	copy(packets, p.free[left:])
	p.free = p.free[:left]
}

// Free implements [Queue].
func (p *Pool) Free(packets []Packet) { p.free = append(p.free, packets...) }

// Available is the number of buffers not on loan.
func (p *Pool) Available() int { return len(p.free) }
