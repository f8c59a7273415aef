//go:build amd64 || arm64

package prefetch

import "unsafe"

// Lines prefetches the cache line at each address. It never faults.
//
//go:noescape
func Lines(addresses []unsafe.Pointer)

// Ends is Lines for items that may straddle two lines: it also prefetches last bytes further on.
//
//go:noescape
func Ends(addresses []unsafe.Pointer, last uintptr)
