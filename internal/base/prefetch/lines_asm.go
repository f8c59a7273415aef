//go:build amd64 || arm64

package prefetch

import "unsafe"

// Lines prefetches the cache line at each address. It never faults.
//
//go:noescape
func Lines(addresses []unsafe.Pointer)

// LinesAndEnds is Lines for items that may straddle two cache lines. It prefetches each
// address and that address plus last, which is the offset of an item's last byte.
//
//go:noescape
func LinesAndEnds(addresses []unsafe.Pointer, last uintptr)
