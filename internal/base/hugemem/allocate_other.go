//go:build !linux

package hugemem

import "unsafe"

// allocate always returns nil on this system, which makes New use the Go heap.
func allocate(int) (memory unsafe.Pointer, release func()) { return nil, nil }
