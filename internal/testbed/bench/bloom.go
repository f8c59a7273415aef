package bench

import (
	"encoding/binary"
	"math"
	"math/bits"
	"unsafe"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

// maxBloomValueBits keeps one bit of every filter within a word.
const maxBloomValueBits = 5

// bloomTable is the Bloom forwarder (BFW) of Shi's dissertation: a Bloom filter for each value,
// of which the first that has a key gives its answer. That can be wrong, so it is no engine.
//
// The filters are interleaved, and one read therefore probes them all. They have enough hash
// functions to misroute less than 1% of the keys, as in the dissertation.
type bloomTable struct {
	valueBits, probes, length int
	filters                   *hugemem.Array[byte]
	// These are for updates, and do not count as its size.
	counters *hugemem.Array[uint8]
	values   *partialfib.Table[uint8]
}

func (t *bloomTable) build(keys []keyhash.Key, values []uint8) (err error) {
	t.probes = t.valueBits + 6
	t.length = int(float64(t.probes*len(keys)>>t.valueBits)/math.Ln2) + 64
	t.filters, t.counters = hugemem.New[byte](t.length<<t.valueBits/8+8), hugemem.New[uint8](t.length<<t.valueBits)
	if t.values, err = partialfib.New[uint8](len(keys)); err != nil {
		return err
	}
	return t.update(keys, values)
}

// position is where one probe finds the first filter's bit.
func (t *bloomTable) position(hash keyhash.Hash, probe int) int {
	return int((hash.Hi+uint64(probe)*hash.Lo)>>32*uint64(t.length)>>32) << (t.valueBits & 7)
}

func (t *bloomTable) count(hash keyhash.Hash, value uint8, change int) {
	for probe := range t.probes {
		at := t.position(hash, probe) + int(value)
		t.counters.Items[at] += uint8(change)
		t.filters.Items[at/8] = t.filters.Items[at/8]&^(1<<(at%8)) | min(t.counters.Items[at], 1)<<(at%8)
	}
}

func (t *bloomTable) update(keys []keyhash.Key, values []uint8) error {
	for i, key := range keys {
		hash := hasher.Sum(key)
		if old, found := t.values.Lookup(hash); found {
			t.count(hash, old, -1)
		}
		t.count(hash, values[i], 1)
		t.values.Set(hash, values[i])
	}
	return nil
}

func (t *bloomTable) lookup(keys []keyhash.Key, values []uint8) {
	filters, positions, lines := t.filters.Items, make([]int, burst*t.probes), make([]unsafe.Pointer, burst*t.probes)
	inBatches(keys, burst, func(at int, hashes []keyhash.Hash) {
		for i, hash := range hashes {
			for probe := range t.probes {
				position := t.position(hash, probe)
				positions[i*t.probes+probe], lines[i*t.probes+probe] = position, unsafe.Pointer(&filters[position>>3])
			}
		}
		prefetch.Lines(lines[:len(hashes)*t.probes])
		for i := range hashes {
			inAll := ^uint64(0)
			for _, position := range positions[i*t.probes:][:t.probes] {
				inAll &= binary.LittleEndian.Uint64(filters[position>>3:]) >> (position & 7)
			}
			values[at+i] = uint8(bits.TrailingZeros64(inAll))
		}
	})
}

func (t *bloomTable) forgiven(lookups int) int { return lookups/50 + 8 }
func (t *bloomTable) bytes() int               { return t.filters.Bytes() }
func (t *bloomTable) close()                   {}
