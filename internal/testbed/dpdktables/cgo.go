//go:build dpdk

package dpdktables

/*
// These flags hold for the whole package. They are those of the DPDK driver, internal/dataplane/port/dpdk.
#cgo pkg-config: libdpdk
#cgo CFLAGS: -O3 -I${SRCDIR}
#include <stdint.h>
*/
import "C"

// tableName is the name under which DPDK registers an rte_efd or rte_hash table. These are the baselines with which the
// benchmarks compare Bricks' own lookup tables. DPDK needs unique names, so only one table of each kind can exist at a
// time.
var tableName = C.CString("baseline")

// cArrays returns keys and values as C arrays, without copying, and the number of keys. It panics if there are no keys,
// or too few values.
func cArrays(keys [][16]byte, values []uint8) (cKeys, cValues *C.uint8_t, count C.size_t) {
	return (*C.uint8_t)(&keys[0][0]), (*C.uint8_t)(&values[:len(keys)][0]), C.size_t(len(keys))
}
