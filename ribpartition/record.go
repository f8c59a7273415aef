package ribpartition

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math/bits"
	"slices"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition/internal/recordstore"
)

// Limits of a record.
const (
	MaxKeys       = 255
	MaxRecordSize = 32 << 10
)

// Record is one stored item, in Bricks a session: an opaque body, the hashes of the lookup keys that lead to it, its
// slot (the group of records that it fails over with), and its counters (a [Tally]). Its bytes are the
// same in the log, in memory and on the wire, and never change once it is stored:
//
//	| ID (8) | version (8) | slot (1) | routed slot (1) | flags (1) | keys (1) | tally size (2) |
//	| hashes (16 each) | tally | body |
//
// The routed slot is where the record's packets go. It differs from the slot only during a move: packets
// keep going to the old slot until the nodes of the new slot have the record.
type Record []byte

const (
	versionOffset    = 8
	slotOffset       = 16
	routedSlotOffset = 17
	flagsOffset      = 18
	keyCountOffset   = recordstore.KeyCountOffset
	tallySizeOffset  = 20
	recordHeaderSize = recordstore.HeaderSize

	flagEverywhere = 1 // see SendEverywhere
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

// ShardOf returns the home shard of the record with an ID: which of the RIB's raft groups stores the record.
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

// ID returns the record's unique ID, which decides its home shard.
func (r Record) ID() uint64 { return recordstore.ID(r) }

// Version returns a number that changes with every write. A shard never uses a version twice.
func (r Record) Version() uint64 { return binary.BigEndian.Uint64(r[versionOffset:]) }

// Slot returns the slot that the record belongs to. During a move it is the new slot.
func (r Record) Slot() uint8 { return r[slotOffset] }

// Tally returns the record's counters; see [RIB.Add].
func (r Record) Tally() Tally { return Tally(r[r.tallyOffset():r.bodyOffset()]) }

// withTally returns a copy of the record with its counters replaced.
func (r Record) withTally(tally Tally) Record {
	r = slices.Concat(r[:r.tallyOffset()], Record(tally), r.Body())
	binary.BigEndian.PutUint16(r[tallySizeOffset:], uint16(len(tally)))
	return r
}

// SendEverywhere marks the record to be installed on every node, whatever slots
// the node holds. Call it before the record is written.
func (r Record) SendEverywhere() { r[flagsOffset] |= flagEverywhere }

// MovedTo returns a copy to be written in another slot. The copy has no counters, because a write keeps the stored
// record's counters, which may have grown since this record was read.
func (r Record) MovedTo(slot uint8) Record {
	r = r.withTally(nil)
	r[slotOffset] = slot
	return r
}

// Body returns the caller's data, which the RIB does not interpret.
func (r Record) Body() []byte { return r[r.bodyOffset():] }

// Keys yields the position and hash of each key. An empty record has none.
func (r Record) Keys() iter.Seq2[int, keyhash.Hash] { return hashesIn(recordstore.KeyHashes(r)) }

// hashesIn yields the position and value of each hash in b, a run of encoded key hashes.
func hashesIn(b []byte) iter.Seq2[int, keyhash.Hash] {
	return func(yield func(int, keyhash.Hash) bool) {
		for i := range len(b) / keyhash.Size {
			if !yield(i, keyhash.Decode(b[i*keyhash.Size:])) {
				return
			}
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

// RoutedSlot returns the slot to which nodes send the record's packets. It is the old slot until a move's last step.
func (r Record) RoutedSlot() uint8 { return r[routedSlotOffset] }

func (r Record) moving() bool { return r.RoutedSlot() != r.Slot() }

// heldIn reports whether a node whose FIB serves these slots needs the record: its slot or its routed slot is among
// them, or it is sent everywhere. It is false for an empty record.
func (r Record) heldIn(slots failover.SlotSet) bool {
	return len(r) > 0 && (slots.Has(r.Slot()) || slots.Has(r.RoutedSlot()) || r[flagsOffset]&flagEverywhere != 0)
}

// stamp sets the version and the routed slot in place, so the record must not have been stored yet.
func (r Record) stamp(version uint64, routedSlot uint8) {
	binary.BigEndian.PutUint64(r[versionOffset:], version)
	r[routedSlotOffset] = routedSlot
}

// withMoveFinished returns a copy whose packets are routed to its new slot.
func (r Record) withMoveFinished() Record {
	r = slices.Clone(r)
	r[routedSlotOffset] = r.Slot()
	return r
}
