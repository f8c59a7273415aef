package port

// Pool is a stack of one worker's free packet buffers. A driver's queue embeds it to get
// Allocate and Free. It is not safe for concurrent use.
type Pool struct{ free []Packet }

// PoolSize is the number of buffers in a new Pool, which is enough for a worker's bursts in and out.
const PoolSize = 8 * MaxBurst

// NewBuffers allocates count empty packets for frames of up to frameRoom bytes, in one block of memory.
func NewBuffers(count, frameRoom int) []Packet {
	// An odd number of cache lines spreads the packets' headers over all cache sets.
	const cacheLine = 64
	lines := (Headroom+frameRoom)/cacheLine + 1
	size := (lines | 1) * cacheLine
	packets := make([]Packet, count)
	memory := make([]byte, count*size+1) // one more byte, so that a pointer to the last buffer's end stays within the block
	for i := range packets {
		packets[i] = PacketIn(memory[i*size:][:size], Headroom, 0)
	}
	return packets
}

// NewPool returns a pool of PoolSize buffers for frames of up to frameRoom bytes.
func NewPool(frameRoom int) *Pool { return &Pool{NewBuffers(PoolSize, frameRoom)} }

// Allocate returns an empty packet, or false if the pool has no buffer left. It implements [Queue].
func (p *Pool) Allocate() (Packet, bool) {
	last := len(p.free) - 1
	if last < 0 {
		return Packet{}, false
	}
	packet := p.free[last].Emptied()
	p.free = p.free[:last]
	return packet, true
}

// Take fills packets with buffers from the pool, which must have that many Available. Unlike
// Allocate, it leaves their old lengths and headroom: call Emptied before using one.
func (p *Pool) Take(packets []Packet) {
	left := len(p.free) - len(packets)
	copy(packets, p.free[left:])
	p.free = p.free[:left]
}

// Free returns the packets' buffers to the pool. It implements [Queue].
func (p *Pool) Free(packets []Packet) { p.free = append(p.free, packets...) }

// Available returns the number of free buffers.
func (p *Pool) Available() int { return len(p.free) }
