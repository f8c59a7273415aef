//go:build !amd64

package latch

import "sync/atomic"

// These are the portable versions of the package's memory-ordering operations, which amd64 does more cheaply.

// loadFence keeps earlier plain loads ahead of later atomic ones. Go offers no
// bare fence, but an atomic addition is one.
func loadFence() {
	var word atomic.Uint32
	word.Add(1)
}

// Publish is a release store: a reader that sees the value sees every earlier store too.
func Publish(word *atomic.Uint64, value uint64) { word.Store(value) }

// Increment adds one to a count that has a single writer. It must be an atomic addition and not
// a mere release store, so that the change that it begins cannot become visible before it.
func Increment(count *atomic.Uint64) { count.Add(1) }
