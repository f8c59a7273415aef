package dpdktables

import (
	"encoding/binary"
	"slices"
	"sync"
	"testing"

	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

// testKeys is no multiple of 32, so that the last burst of lookups is a short one.
const testKeys = 1000

// startOnce lets a test be repeated, although a process can start DPDK only once.
var startOnce = sync.OnceValues(func() (bool, error) { return Start(testKeys) })

func TestLookupsReturnTheLatestValues(t *testing.T) {
	if !dpdk.Built {
		testenv.Skip(t, "it needs libdpdk-dev and the build tag dpdk")
	}
	if _, err := startOnce(); err != nil {
		t.Fatal(err)
	}
	keys := make([][16]byte, testKeys)
	for i := range keys {
		binary.BigEndian.PutUint64(keys[i][8:], uint64(i+1))
	}
	for name, create := range map[string]func(int) (Table, error){"rte_efd": NewEFD, "rte_hash": NewHash} {
		t.Run(name, func(t *testing.T) {
			table, err := create(len(keys))
			if err != nil {
				t.Fatal(err)
			}
			defer table.Close()
			// The first pass inserts the keys, and the second changes their values.
			for pass := range 2 {
				want, got := make([]uint8, len(keys)), make([]uint8, len(keys))
				for i := range want {
					want[i] = uint8(i + pass)
				}
				if failed := table.Set(keys, want); failed != 0 {
					t.Fatalf("pass %d: the table refused %d keys", pass, failed)
				}
				table.Lookup(keys, got)
				if !slices.Equal(got, want) {
					t.Errorf("pass %d: got %v, want %v", pass, got, want)
				}
			}
			if table.Bytes() < len(keys) {
				t.Errorf("the table claims to hold %d 8-bit values in %d bytes", len(keys), table.Bytes())
			}
		})
	}
}
