package bench

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

const lookahead = gpt.Lookahead

// engineTable is an engine of the GPT: a builder, and a table that follows its deltas.
type engineTable struct {
	engine    gpt.Engine
	valueBits int
	batch     int
	// lookahead is how many keys are prefetched for, before they change one by one. A shard's leader
	// does that for its builder, and a table for the changes that come in one delta.
	lookahead int

	builder    gpt.Builder
	table      gpt.Table
	delta      []byte
	deltaBytes int
	hashes     [lookahead]keyhash.Hash // of the writer
	unused     [lookahead]gpt.Value
}

func newEngineTable(engine gpt.Engine, valueBits int) *engineTable {
	return &engineTable{engine: engine, valueBits: valueBits, batch: burst, lookahead: lookahead}
}

// widen gives a dataset's value the table's width, so that narrow checks every bit of it.
func (t *engineTable) widen(hash keyhash.Hash, value uint8) gpt.Value {
	high := gpt.Value(hash.Lo) & (1<<t.valueBits - 1) >> 8
	return high<<8 | high ^ gpt.Value(value)
}

func narrow(value gpt.Value) uint8 { return uint8(value ^ value>>8) }

func (t *engineTable) build(keys []keyhash.Key, values []uint8) (err error) {
	entries := make([]gpt.Entry, len(keys))
	inBatches(keys, backlog, func(at int, hashes []keyhash.Hash) {
		for i, hash := range hashes {
			entries[at+i] = gpt.Entry{Hash: hash, Value: t.widen(hash, values[at+i])}
		}
	})
	if t.builder, err = t.engine.Build(1, t.valueBits, entries); err != nil {
		return err
	}
	if t.table, err = t.engine.NewTable(1); err != nil {
		return err
	}
	return t.table.Apply(0, t.builder.Flush(nil))
}

func (t *engineTable) update(keys []keyhash.Key, values []uint8) error {
	return t.change(keys, values, nil)
}

// change sets each key, or deletes it, and applies that delta before it goes on.
func (t *engineTable) change(keys []keyhash.Key, values []uint8, deletes func(index int) bool) (err error) {
	for at := 0; at < len(keys) && err == nil; {
		hashes := t.hashes[:min(max(t.lookahead, 1), len(keys)-at)]
		if hasher.SumBatch(keys[at:][:len(hashes)], hashes); len(hashes) > 1 {
			t.builder.Expect(hashes)
			t.table.LookupBatch(hashes, t.unused[:])
		}
		for _, hash := range hashes {
			if deletes != nil && deletes(at) {
				t.builder.Delete(hash)
			} else if err == nil {
				err = t.builder.Set(hash, t.widen(hash, values[at]))
			}
			if t.delta = t.builder.Flush(t.delta); err == nil {
				err = t.table.Apply(0, t.delta)
			}
			t.deltaBytes, at = t.deltaBytes+len(t.delta), at+1
		}
	}
	return err
}

func (t *engineTable) lookup(keys []keyhash.Key, values []uint8) {
	table := t.table
	if t.batch == 1 {
		for i, key := range keys {
			values[i] = narrow(table.Lookup(hasher.Sum(key)))
		}
		return
	}
	var found [backlog]gpt.Value
	inBatches(keys, t.batch, func(at int, hashes []keyhash.Hash) {
		table.LookupBatch(hashes, found[:])
		values := values[at:][:len(hashes)]
		for i, value := range found[:len(values)] {
			values[i] = narrow(value)
		}
	})
}

// absent counts the keys that the table's filter stops.
func (t *engineTable) absent(keys []keyhash.Key) (count int) {
	var found [burst]gpt.Value
	inBatches(keys, burst, func(_ int, hashes []keyhash.Hash) {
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
