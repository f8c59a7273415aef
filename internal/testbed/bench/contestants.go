package bench

import (
	"fmt"
	"unsafe"

	"github.com/bricks/bricks/internal/testbed/dpdktables"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

var hasher = keyhash.New([]byte("benchmark"))

// inBatches hashes keys a batch at a time, as the data plane does.
func inBatches(keys []keyhash.Key, batch int, look func(at int, hashes []keyhash.Hash)) {
	var hashes [backlog]keyhash.Hash
	for at := 0; at < len(keys); at += batch {
		n := min(batch, len(keys)-at)
		hasher.SumBatch(keys[at:at+n], hashes[:])
		look(at, hashes[:n])
	}
}

// cuckooTable has 8-byte values, as rte_hash has.
type cuckooTable struct{ table *partialfib.Table[uint64] }

func (t *cuckooTable) build(keys []keyhash.Key, values []uint8) (err error) {
	if t.table, err = partialfib.New[uint64](len(keys)); err != nil {
		return err
	}
	return t.update(keys, values)
}

func (t *cuckooTable) update(keys []keyhash.Key, values []uint8) error {
	for i, key := range keys {
		t.table.Set(hasher.Sum(key), uint64(values[i]))
	}
	return nil
}

func (t *cuckooTable) lookup(keys []keyhash.Key, values []uint8) {
	var stored [burst]uint64
	var found [burst]bool
	inBatches(keys, burst, func(at int, hashes []keyhash.Hash) {
		t.table.LookupBatch(hashes, stored[:], found[:])
		values := values[at:][:len(hashes)]
		for i := range values {
			if values[i] = uint8(stored[i]); !found[i] {
				values[i] = 0xff
			}
		}
	})
}

func (t *cuckooTable) bytes() int { return t.table.Bytes() }
func (t *cuckooTable) close()     {}

type dpdkTable struct {
	create func(keys int) (dpdktables.Table, error)
	table  dpdktables.Table
	// refused counts the keys that it could not set. Among tens of millions, rte_efd may have one.
	refused int
}

func (t *dpdkTable) build(keys []keyhash.Key, values []uint8) (err error) {
	if t.table, err = t.create(len(keys)); err != nil {
		return err
	}
	return t.update(keys, values)
}

func (t *dpdkTable) update(keys []keyhash.Key, values []uint8) error {
	const mostRefused = 8
	if t.refused += t.table.Set(asBytes(keys), values); t.refused > mostRefused {
		return fmt.Errorf("it refused %d keys", t.refused)
	}
	return nil
}

func (t *dpdkTable) lookup(keys []keyhash.Key, values []uint8) { t.table.Lookup(asBytes(keys), values) }
func (t *dpdkTable) forgiven(int) int                          { return t.refused }
func (t *dpdkTable) bytes() int                                { return t.table.Bytes() }

func (t *dpdkTable) close() {
	if t.table != nil {
		t.table.Close()
	}
}

func asBytes(keys []keyhash.Key) [][keyhash.Size]byte {
	return unsafe.Slice((*[keyhash.Size]byte)(unsafe.Pointer(unsafe.SliceData(keys))), len(keys))
}
