//go:build !linux

package hugemem

import "unsafe"

// allocate maps size bytes outside the Go heap on Linux, where they can be on huge pages. On this system it returns
// nil, which makes New use the Go heap.
func allocate(size int) (memory unsafe.Pointer, release func()) { return nil, nil }
