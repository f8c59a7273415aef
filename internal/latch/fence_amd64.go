package latch

import "sync/atomic"

// loadFence is free on x86, which never reorders loads.
func loadFence() {}

// increment is for a count with one writer. x86 keeps stores in order too, so it needs no
// locked instruction, and all of Go's atomic stores are one.
//
//go:noescape
func increment(count *atomic.Uint64)
