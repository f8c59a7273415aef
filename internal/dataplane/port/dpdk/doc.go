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
