//go:build !amd64 && !arm64

package prefetch

import "unsafe"

// Lines asks the CPU to load the cache line at each address ahead of its use. That is only a hint for speed, and on
// this architecture it does nothing.
func Lines(addresses []unsafe.Pointer) {}

// LinesAndEnds is Lines for items that may straddle two cache lines; last is the offset of an item's last byte. It too
// does nothing on this architecture.
func LinesAndEnds(addresses []unsafe.Pointer, last uintptr) {}
