package mirror

import (
	"encoding/binary"
	"unsafe"

	"github.com/bricks/bricks/internal/base/prefetch"
)

// Reads has a place for each key of a portable burst. They are all asked for, then
// prefetched, and then read, so that their cache misses overlap.
type Reads struct {
	addresses [PortableBurst]unsafe.Pointer
	shifts    [PortableBurst]uint8
}

// Ask notes the position that key i will read.
func (r *Reads) Ask(i int, s *Segment, at int) {
	r.addresses[i], r.shifts[i] = s.Address(at), uint8(at&7)
}

// Prefetch covers the first so many keys.
func (r *Reads) Prefetch(count int) { prefetch.Lines(r.addresses[:count]) }

// Load returns at least 57 bits, from key i's position on.
func (r *Reads) Load(i int) uint64 {
	return binary.LittleEndian.Uint64((*[8]byte)(r.addresses[i])[:]) >> (r.shifts[i] & 7)
}
