// Package dpdk drives PCI and virtual devices through DPDK, and holds the DPDK
// tables that the benchmarks run beside ours. It is the only package with cgo.
// Without the build tag dpdk, its functions return ErrNotBuilt.
package dpdk

import "errors"

// BuffersPerQueue fills one queue's receive and send rings, with some to spare.
const BuffersPerQueue = 3072

// ErrNotBuilt is what a binary without DPDK answers.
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
