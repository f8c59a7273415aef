//go:build amd64 || arm64

package prefetch

import "unsafe"

// Lines prefetches the cache line at each address. It never faults.
//
//go:noescape
func Lines(addresses []unsafe.Pointer)
