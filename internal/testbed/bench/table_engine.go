package bench

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

// engineTable measures an engine as a [table]. An engine is a data structure for the GPT, the global partition table
// that finds a packet's node. engineTable has both halves of a GPT: the builder, which knows the keys and encodes each
// change as a delta, and the table that applies the deltas. In a cluster, the leader of each shard of the session store
// has a builder, and every node has a table.
type engineTable struct {
	engine    gpt.Engine
	valueBits int
	batch     int // how many keys lookup passes to the table at once
	// lookahead is how many keys' memory is prefetched before those keys change one by one. A shard's
	// leader does the same for its builder, and a node's table for the changes that come in one delta.
	lookahead int

	builder    gpt.Builder
	table      gpt.Table
	deltaBytes int // the total size of the deltas that change has applied

	// These are the scratch space of change.
	delta     []byte
	hashes    [gpt.Lookahead]keyhash.Hash
	discarded [gpt.Lookahead]gpt.Value // the answers of lookups that only serve to prefetch
}

func newEngineTable(engine gpt.Engine, valueBits int) *engineTable {
	return &engineTable{engine: engine, valueBits: valueBits, batch: lookupBatch, lookahead: gpt.Lookahead}
}

// widen turns a benchmark's 8-bit value into one of the table's width. It takes the bits above the eighth
// from the hash, and also XORs them into the low byte, so that an error in any bit shows after narrow.
func (t *engineTable) widen(hash keyhash.Hash, value uint8) gpt.Value {
	high := gpt.Value(hash.Lo) & (1<<t.valueBits - 1) >> 8
	return high<<8 | high ^ gpt.Value(value)
}

// narrow undoes widen.
func narrow(value gpt.Value) uint8 { return uint8(value ^ value>>8) }

// build fills a new GPT with the keys and their values.
func (t *engineTable) build(keys []keyhash.Key, values []uint8) (err error) {
	entries := make([]gpt.Entry, len(keys))
	hashInBatches(keys, maxBatch, func(start int, hashes []keyhash.Hash) {
		for i, hash := range hashes {
			entries[start+i] = gpt.Entry{Hash: hash, Value: t.widen(hash, values[start+i])}
		}
	})
	t.builder, err = t.engine.Build(1 /* segments */, t.valueBits, entries)
	if err != nil {
		return err
	}
	t.table, err = t.engine.NewTable(1)
	if err != nil {
		return err
	}
	return t.table.Apply(0, t.builder.Flush(nil))
}

func (t *engineTable) update(keys []keyhash.Key, values []uint8) error {
	return t.change(keys, values, nil)
}

// change sets each key to its value, or deletes the key if isDeletion is given and says so for its index.
// Each change is encoded as a delta of its own, which the table applies before the next change begins.
func (t *engineTable) change(keys []keyhash.Key, values []uint8, isDeletion func(index int) bool) (err error) {
	for index := 0; index < len(keys) && err == nil; {
		hashes := t.hashes[:min(max(t.lookahead, 1), len(keys)-index)]
		hasher.SumBatch(keys[index:][:len(hashes)], hashes)
		if len(hashes) > 1 {
			t.builder.Expect(hashes)
			t.table.LookupBatch(hashes, t.discarded[:])
		}
		for _, hash := range hashes {
			if isDeletion != nil && isDeletion(index) {
				t.builder.Delete(hash)
			} else if err == nil {
				err = t.builder.Set(hash, t.widen(hash, values[index]))
			}
			t.delta = t.builder.Flush(t.delta)
			if err == nil {
				err = t.table.Apply(0, t.delta)
			}
			t.deltaBytes += len(t.delta)
			index++
		}
	}
	return err
}

// lookup finds the keys' values, t.batch keys at a time, hashing included.
func (t *engineTable) lookup(keys []keyhash.Key, values []uint8) {
	table := t.table
	if t.batch == 1 {
		for i, key := range keys {
			values[i] = narrow(table.Lookup(hasher.Sum(key)))
		}
		return
	}
	var found [maxBatch]gpt.Value
	hashInBatches(keys, t.batch, func(start int, hashes []keyhash.Hash) {
		table.LookupBatch(hashes, found[:])
		values := values[start:][:len(hashes)]
		for i, value := range found[:len(values)] {
			values[i] = narrow(value)
		}
	})
}

// countFiltered looks the keys up, and returns how many of them the table's filter reports as absent.
func (t *engineTable) countFiltered(keys []keyhash.Key) (count int) {
	var found [lookupBatch]gpt.Value
	hashInBatches(keys, lookupBatch, func(_ int, hashes []keyhash.Hash) {
		t.table.LookupBatch(hashes, found[:])
		for _, value := range found[:len(hashes)] {
			if value == gpt.Absent {
				count++
			}
		}
	})
	return count
}

func (t *engineTable) bytes() int { return t.table.Bytes() }
func (t *engineTable) close()     {}
