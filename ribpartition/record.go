package ribpartition

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math/bits"
	"slices"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/keyhash"
)

// Limits of a record.
const (
	MaxKeys       = 255
	MaxRecordSize = 32 << 10
)

// Record is what the RIB stores: a body that it does not look into, the keys
// that lead to it, the slot that handles it, and a [Tally]. Its bytes are the same
// in the log, in memory and on the wire, and never change once it is stored:
//
//	| ID (8) | version (8) | slot (1) | previous slot (1) | flags (1) | keys (1) | tally size (2) |
//	| hashes (16 each) | tally | body |
//
// The two slots differ only while the record is being moved.
type Record []byte

const (
	versionOffset    = 8
	slotOffset       = 16
	previousOffset   = 17
	flagsOffset      = 18
	keyCountOffset   = 19
	tallySizeOffset  = 20
	recordHeaderSize = 22

	flagEverywhere = 1
)

// NewRecord returns a record with no version yet.
func NewRecord(id uint64, slot uint8, keys []keyhash.Hash, body []byte) (Record, error) {
	size := recordHeaderSize + len(keys)*keyhash.Size + len(body)
	if len(keys) > MaxKeys || size > MaxRecordSize {
		return nil, fmt.Errorf("a record of %d keys and %d bytes is over the limit of %d and %d", len(keys), size, MaxKeys, MaxRecordSize)
	}
	r := binary.BigEndian.AppendUint64(make([]byte, 0, size), id)
	r = append(binary.BigEndian.AppendUint64(r, 0), slot, slot, 0, byte(len(keys)), 0, 0)
	for _, key := range keys {
		r = key.Append(r)
	}
	return append(r, body...), nil
}

// ShardOf is the home shard of the record with an ID.
func ShardOf(id uint64, shards int) int {
	shard, _ := bits.Mul64(id, uint64(shards))
	return int(shard)
}

// valid checks the lengths that the accessors rely on.
func (r Record) valid() bool {
	return len(r) >= recordHeaderSize && len(r) >= r.bodyOffset() && len(r)-len(r.Tally()) <= MaxRecordSize &&
		len(r.Tally()) <= maxTallySize
}

func (r Record) tallyOffset() int { return recordHeaderSize + int(r[keyCountOffset])*keyhash.Size }
func (r Record) bodyOffset() int {
	return r.tallyOffset() + int(binary.BigEndian.Uint16(r[tallySizeOffset:]))
}

// ID names the record, and decides its home shard.
func (r Record) ID() uint64 { return binary.BigEndian.Uint64(r) }

// Version changes with every write. A shard never uses one twice.
func (r Record) Version() uint64 { return binary.BigEndian.Uint64(r[versionOffset:]) }

// Slot is where the record is handled.
func (r Record) Slot() uint8 { return r[slotOffset] }

// Tally is what has been added to the record; see [RIB.Add].
func (r Record) Tally() Tally { return Tally(r[r.tallyOffset():r.bodyOffset()]) }

func (r Record) withTally(tally Tally) Record {
	r = slices.Concat(r[:r.tallyOffset()], Record(tally), r.Body())
	binary.BigEndian.PutUint16(r[tallySizeOffset:], uint16(len(tally)))
	return r
}

// SendEverywhere has a record that is not stored yet installed on every node,
// whatever slots it holds.
func (r Record) SendEverywhere() { r[flagsOffset] |= flagEverywhere }

// MovedTo returns a copy to be written in another slot.
func (r Record) MovedTo(slot uint8) Record {
	r = r.withTally(nil)
	r[slotOffset] = slot
	return r
}

// Body is the owner's part.
func (r Record) Body() []byte { return r[r.bodyOffset():] }

// Keys yields the position and hash of each key. An empty record has none.
func (r Record) Keys() iter.Seq2[int, keyhash.Hash] { return hashesIn(r.hashes()) }

func (r Record) hashes() []byte {
	if len(r) < recordHeaderSize {
		return nil
	}
	return r[recordHeaderSize:r.tallyOffset()]
}

func hashesIn(b []byte) iter.Seq2[int, keyhash.Hash] {
	return func(yield func(int, keyhash.Hash) bool) {
		for i := 0; i < len(b)/keyhash.Size && yield(i, keyhash.Decode(b[i*keyhash.Size:])); {
			i++
		}
	}
}

// position returns the index of a key, or -1.
func (r Record) position(key keyhash.Hash) int {
	for i, own := range r.Keys() {
		if own == key {
			return i
		}
	}
	return -1
}

func (r Record) has(key keyhash.Hash) bool { return r.position(key) >= 0 }

// RoutedSlot is where the GPT sends the record's packets: a move changes that last.
func (r Record) RoutedSlot() uint8 { return r[previousOffset] }

func (r Record) moving() bool { return r.RoutedSlot() != r.Slot() }

// heldIn reports whether the holder of slots needs the record.
func (r Record) heldIn(slots failover.SlotSet) bool {
	return len(r) > 0 && (slots.Has(r.Slot()) || slots.Has(r.RoutedSlot()) || r[flagsOffset]&flagEverywhere != 0)
}

// stamp is for a record that has not been stored yet.
func (r Record) stamp(version uint64, previousSlot uint8) {
	binary.BigEndian.PutUint64(r[versionOffset:], version)
	r[previousOffset] = previousSlot
}

// arrived returns a copy whose move is over.
func (r Record) arrived() Record {
	r = slices.Clone(r)
	r[previousOffset] = r.Slot()
	return r
}
