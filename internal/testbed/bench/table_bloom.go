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

// maxBloomValueBits limits the number of filters, so that one 64-bit read takes in a bit of each.
const maxBloomValueBits = 5

// bloomTable is the Bloom forwarder (BFW) of Shi's dissertation, as a [table]. It has a Bloom filter for each
// value, and the first filter that matches a key gives the answer. A false positive makes that answer
// wrong, so this table is only measured, and no node uses it to find a packet's node.
//
// The filters are interleaved bit by bit, so one read probes them all. They have enough hash
// functions to misroute less than 1% of the keys, as in the dissertation.
type bloomTable struct {
	valueBits    int
	probes       int // the number of hash functions
	filterLength int // in bits, of each filter
	filters      *hugemem.Array[byte]

	// Only updates use these two, so they do not count towards the table's size.
	counters *hugemem.Array[uint8]    // for each bit of filters, the number of keys that set it
	values   *partialfib.Table[uint8] // each key's current value
}

func (t *bloomTable) build(keys []keyhash.Key, values []uint8) (err error) {
	t.probes = t.valueBits + 6
	t.filterLength = int(float64(t.probes*len(keys)>>t.valueBits)/math.Ln2) + 64
	allBits := t.filterLength << t.valueBits
	t.filters = hugemem.New[byte](allBits/8 + 8) // lookup reads 8 bytes at a time
	t.counters = hugemem.New[uint8](allBits)
	t.values, err = partialfib.New[uint8](len(keys))
	if err != nil {
		return err
	}
	return t.update(keys, values)
}

// position returns the index of the bit that one probe tests in the first filter. The other filters' bits follow it.
func (t *bloomTable) position(hash keyhash.Hash, probe int) int {
	return int((hash.Hi+uint64(probe)*hash.Lo)>>32*uint64(t.filterLength)>>32) << (t.valueBits & 7)
}

// count adds a key to a value's filter if change is 1, and removes it if change is -1.
func (t *bloomTable) count(hash keyhash.Hash, value uint8, change int) {
	for probe := range t.probes {
		bit := t.position(hash, probe) + int(value)
		t.counters.Items[bit] += uint8(change)
		t.filters.Items[bit/8] = t.filters.Items[bit/8]&^(1<<(bit%8)) | min(t.counters.Items[bit], 1)<<(bit%8)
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

// lookup prefetches all the probes of a batch before it reads any.
func (t *bloomTable) lookup(keys []keyhash.Key, values []uint8) {
	filters := t.filters.Items
	positions, lines := make([]int, lookupBatch*t.probes), make([]unsafe.Pointer, lookupBatch*t.probes)
	hashInBatches(keys, lookupBatch, func(start int, hashes []keyhash.Hash) {
		for i, hash := range hashes {
			for probe := range t.probes {
				position := t.position(hash, probe)
				positions[i*t.probes+probe], lines[i*t.probes+probe] = position, unsafe.Pointer(&filters[position>>3])
			}
		}
		prefetch.Lines(lines[:len(hashes)*t.probes])
		for i := range hashes {
			matching := ^uint64(0) // has a bit for each filter that all probes so far have matched
			for _, position := range positions[i*t.probes:][:t.probes] {
				matching &= binary.LittleEndian.Uint64(filters[position>>3:]) >> (position & 7)
			}
			values[start+i] = uint8(bits.TrailingZeros64(matching))
		}
	})
}

// allowedWrong allows 2% of the answers to be wrong, and a few more so that a small table does not fail by chance.
func (t *bloomTable) allowedWrong(lookups int) int { return lookups/50 + 8 }

func (t *bloomTable) bytes() int { return t.filters.Bytes() }
func (t *bloomTable) close()     {}
