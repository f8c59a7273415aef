package mirror

import (
	"encoding/binary"
	"unsafe"

	"github.com/bricks/bricks/internal/base/prefetch"
)

// Reads holds one pending read of a table's bits for each key of a burst, for the lookups that use no vector
// instructions. The caller locates all the reads, prefetches them, and only then loads them, so that their cache
// misses overlap.
type Reads struct {
	addresses [PortableBurst]unsafe.Pointer // of the byte that holds the first bit
	shifts    [PortableBurst]uint8          // of that bit within its byte
}

// Locate records that key i will read s, the part of the table that has the key, from a bit position on.
func (r *Reads) Locate(i int, s *Segment, pos int) {
	r.addresses[i], r.shifts[i] = s.Address(pos), uint8(pos&7)
}

// Prefetch starts loading the reads of the first count keys.
func (r *Reads) Prefetch(count int) { prefetch.Lines(r.addresses[:count]) }

// Load returns at least 57 bits, from key i's position on.
func (r *Reads) Load(i int) uint64 {
	return binary.LittleEndian.Uint64((*[8]byte)(r.addresses[i])[:]) >> (r.shifts[i] & 7)
}
