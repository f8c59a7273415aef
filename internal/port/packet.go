package port

import "unsafe"

// Packet is a window onto a driver's buffer. The DPDK driver mirrors its layout in C.
type Packet struct {
	buffer           *byte
	start, end, size uint16
}

// Bytes is the packet's content.
func (p Packet) Bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(p.buffer), p.start)), p.end-p.start)
}

// Len is the size of the content.
func (p Packet) Len() int { return int(p.end - p.start) }

// Room is the buffer from the start of the content to its very end.
func (p Packet) Room() []byte { return unsafe.Slice(p.buffer, p.size)[p.start:] }

// Resize sets the size of the content, within Room.
func (p *Packet) Resize(size int) {
	if uint(size) > uint(p.size-p.start) {
		panic("port: packet grown beyond its buffer")
	}
	p.end = p.start + uint16(size)
}

// Strip removes n bytes from the front.
func (p *Packet) Strip(n int) {
	if uint(n) > uint(p.end-p.start) {
		panic("port: more stripped than the packet holds")
	}
	p.start += uint16(n)
}

// Prepend adds n bytes to the front, out of the headroom, and returns the
// whole new content.
func (p *Packet) Prepend(n int) []byte {
	if uint(n) > uint(p.start) {
		panic("port: out of headroom")
	}
	p.start -= uint16(n)
	return p.Bytes()
}

// Pool is a queue's buffers, for drivers that copy frames in and out. It
// supplies Queue's Allocate and Free.
type Pool struct {
	free []*byte
	size uint16
}

// PoolSize is enough for a worker's bursts in and out.
const PoolSize = 8 * MaxBurst

// NewPool returns PoolSize buffers for frames of up to frameRoom bytes.
func NewPool(frameRoom int) *Pool {
	// An odd number of cache lines spreads the packets' headers over all cache sets.
	size := ((Headroom+frameRoom)/64 + 1 | 1) * 64
	pool, memory := &Pool{size: uint16(size)}, make([]byte, PoolSize*size)
	for i := range PoolSize {
		pool.free = append(pool.free, &memory[i*size])
	}
	return pool
}

// Allocate implements [Queue].
func (p *Pool) Allocate() (Packet, bool) {
	last := len(p.free) - 1
	if last < 0 {
		return Packet{}, false
	}
	packet := Packet{p.free[last], Headroom, Headroom, p.size}
	p.free = p.free[:last]
	return packet, true
}

// Free implements [Queue].
func (p *Pool) Free(packets []Packet) {
	free := p.free
	for i := range packets {
		free = append(free, packets[i].buffer)
	}
	p.free = free
}

// Available is the number of buffers not on loan.
func (p *Pool) Available() int { return len(p.free) }
