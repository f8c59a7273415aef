// Package dpdk is a port driver for PCI and virtual devices, through DPDK. It is the only
// package of the product that uses cgo, and needs the build tag dpdk. Without the tag,
// [Built] is false and its functions return [ErrNotBuilt].
//
// [Open] starts DPDK's environment abstraction layer (EAL), which a process can do only once.
// All devices share one mempool, and each worker has one receive and one send queue on each device.
//
// Go enters C once for each burst, through shim.c. The shim turns mbufs into port.Packets, so
// that Go reads and writes the frames in place.
package dpdk

import "errors"

// BuffersPerQueue is the number of mbufs for one queue of one device. It fills the receive and send rings, with some to spare.
const BuffersPerQueue = 3072

// ErrNotBuilt is the error of a binary that was built without the tag dpdk.
var ErrNotBuilt = errors.New("this binary was built without DPDK: install libdpdk-dev and run `make build` again")

// Baseline is one of DPDK's tables, over 16-byte keys. Each method is one call
// into C, so that crossing costs the baseline nothing.
type Baseline interface {
	// Set inserts each key, or changes its value. It returns how many failed.
	Set(keys [][16]byte, values []uint8) (failed int)
	// Lookup looks keys up in bursts of 32.
	Lookup(keys [][16]byte, values []uint8)
	// Bytes is the memory that lookups read.
	Bytes() int
	Close()
}
