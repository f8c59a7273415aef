package bench

import (
	"fmt"
	"unsafe"

	"github.com/bricks/bricks/internal/testbed/dpdktables"
	"github.com/bricks/bricks/keyhash"
)

// dpdkTable measures one of DPDK's tables, rte_efd or rte_hash, as a [table].
type dpdkTable struct {
	create func(keys int) (dpdktables.Table, error)
	table  dpdktables.Table // nil until it is built
	// refused counts the keys that DPDK could not set. Among tens of millions, rte_efd may refuse one.
	refused int
}

func (t *dpdkTable) build(keys []keyhash.Key, values []uint8) (err error) {
	t.table, err = t.create(len(keys))
	if err != nil {
		return err
	}
	return t.update(keys, values)
}

func (t *dpdkTable) update(keys []keyhash.Key, values []uint8) error {
	const maxRefused = 8
	t.refused += t.table.Set(keysAsBytes(keys), values)
	if t.refused > maxRefused {
		return fmt.Errorf("it refused %d keys", t.refused)
	}
	return nil
}

func (t *dpdkTable) lookup(keys []keyhash.Key, values []uint8) {
	t.table.Lookup(keysAsBytes(keys), values)
}

// allowedWrong allows one wrong answer for each key that the table refused.
func (t *dpdkTable) allowedWrong(int) int { return t.refused }

func (t *dpdkTable) bytes() int { return t.table.Bytes() }

func (t *dpdkTable) close() {
	if t.table != nil {
		t.table.Close()
	}
}

// keysAsBytes returns the keys' own memory as byte arrays, so that no copying counts against DPDK.
func keysAsBytes(keys []keyhash.Key) [][keyhash.Size]byte {
	return unsafe.Slice((*[keyhash.Size]byte)(unsafe.Pointer(unsafe.SliceData(keys))), len(keys))
}
