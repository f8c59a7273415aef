package bench

import (
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/keyhash"
)

// This file has the two contenders of the Services benchmark. Each maps a connection's key to its back end, the server
// that the load balancer has chosen for it.

// concuryTable measures the load balancer's own table, which follows Concury (Shi et al., 2019), as a [lookupTable].
type concuryTable struct {
	table *balancer.Table
	batch int // how many keys are looked up at once
}

func (t *concuryTable) bytes() int { return t.table.Bytes() }

func (t *concuryTable) lookup(keys []keyhash.Key, values []uint8) {
	if t.batch == 1 {
		for i, key := range keys {
			values[i] = t.table.Pick(hasher.Sum(key))
		}
		return
	}
	var scratch [maxBatch]gpt.Value
	hashInBatches(keys, t.batch, func(start int, hashes []keyhash.Hash) { t.table.PickBatch(hashes, scratch[:], values[start:]) })
}

// digestTable is the baseline that Concury's paper takes from Maglev: a hash table that stores a digest in place of
// each key. A cell has 56 bits of digest above 8 bits of back end, and a bucket of eight cells is one cache line.
// The table is 60% full, so that a lookup nearly always reads one bucket, which it searches with no branch.
type digestTable struct {
	buckets *hugemem.Array[[8]uint64]
	batch   int // how many keys are looked up at once
}

func (t *digestTable) bytes() int { return t.buckets.Bytes() }

// bucketOf returns the index of the bucket at which the search for a key starts.
func (t *digestTable) bucketOf(hash keyhash.Hash) int { return hash.Part(len(t.buckets.Items)) }

// build creates the table. A key whose bucket is full takes the next free cell after it.
func (t *digestTable) build(keys []keyhash.Key, values []uint8) {
	t.buckets = hugemem.New[[8]uint64](len(keys)*10/6/8 + 1)
	cells := unsafe.Slice(&t.buckets.Items[0][0], 8*len(t.buckets.Items))
	for i, key := range keys {
		hash := hasher.Sum(key)
		cell := 8 * t.bucketOf(hash)
		for cells[cell] != 0 {
			cell = (cell + 1) % len(cells)
		}
		cells[cell] = hash.Lo<<8 | uint64(values[i])
	}
}

// find returns a key's back end, and never returns if the key is not in the table. XOR with the
// key's digest leaves only the back end of the key's own cell, and 256 or more of any other cell.
func (t *digestTable) find(hash keyhash.Hash) uint8 {
	for bucket, digest := t.bucketOf(hash), hash.Lo<<8; ; bucket = (bucket + 1) % len(t.buckets.Items) {
		cells := &t.buckets.Items[bucket]
		low := min(cells[0]^digest, cells[1]^digest, cells[2]^digest, cells[3]^digest)
		high := min(cells[4]^digest, cells[5]^digest, cells[6]^digest, cells[7]^digest)
		if least := min(low, high); least < 256 {
			return uint8(least)
		}
	}
}

// lookup prefetches all the buckets of a batch before it searches any.
func (t *digestTable) lookup(keys []keyhash.Key, values []uint8) {
	if t.batch == 1 {
		for i, key := range keys {
			values[i] = t.find(hasher.Sum(key))
		}
		return
	}
	var lines [maxBatch]unsafe.Pointer
	hashInBatches(keys, t.batch, func(start int, hashes []keyhash.Hash) {
		for i, hash := range hashes {
			lines[i] = unsafe.Pointer(&t.buckets.Items[t.bucketOf(hash)])
		}
		prefetch.Lines(lines[:len(hashes)])
		for i, hash := range hashes {
			values[start+i] = t.find(hash)
		}
	})
}
