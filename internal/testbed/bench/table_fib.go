package bench

import (
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

// fibTable measures the FIB, the cuckoo hash table that finds a packet's session, as a [table]. It stores 8-byte
// values, because its baseline, DPDK's rte_hash, does.
type fibTable struct{ fib *partialfib.Table[uint64] }

func (t *fibTable) build(keys []keyhash.Key, values []uint8) (err error) {
	t.fib, err = partialfib.New[uint64](len(keys))
	if err != nil {
		return err
	}
	return t.update(keys, values)
}

func (t *fibTable) update(keys []keyhash.Key, values []uint8) error {
	for i, key := range keys {
		t.fib.Set(hasher.Sum(key), uint64(values[i]))
	}
	return nil
}

// lookup gives an unknown key the value 0xff.
func (t *fibTable) lookup(keys []keyhash.Key, values []uint8) {
	var stored [lookupBatch]uint64
	var found [lookupBatch]bool
	hashInBatches(keys, lookupBatch, func(start int, hashes []keyhash.Hash) {
		t.fib.LookupBatch(hashes, stored[:], found[:])
		values := values[start:][:len(hashes)]
		for i := range values {
			values[i] = uint8(stored[i])
			if !found[i] {
				values[i] = 0xff
			}
		}
	})
}

func (t *fibTable) bytes() int { return t.fib.Bytes() }
func (t *fibTable) close()     {}
