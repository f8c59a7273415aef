// Package dpdktables wraps two of DPDK's lookup tables, as baselines for the benchmarks:
// rte_efd for the GPT (the global partition table, which finds a packet's node), and rte_hash for the FIB (which finds
// its session). No node uses them.
//
// Call [Start] once, and then make each [Table] with [NewEFD] or [NewHash]. The package needs cgo
// and the build tag dpdk. Without the tag, its functions return dpdk.ErrNotBuilt.
package dpdktables

// Table is one of DPDK's tables, from 16-byte keys to 8-bit values. Set and Lookup enter C once for
// all their keys, so that cgo's overhead does not count against DPDK. Both need at least one key.
type Table interface {
	// Set inserts each key, or changes its value. It returns the number of keys that the table refused.
	Set(keys [][16]byte, values []uint8) (failed int)
	// Lookup writes each key's value to values. It looks the keys up in bursts of 32.
	Lookup(keys [][16]byte, values []uint8)
	// Bytes returns the size of the memory that lookups read.
	Bytes() int
	// Close frees the table.
	Close()
}
