//go:build !amd64

package latch

import "sync/atomic"

// loadFence keeps earlier plain loads ahead of later atomic ones. Go offers no
// bare fence, but an atomic addition is one.
func loadFence() {
	var word atomic.Uint32
	word.Add(1)
}

func increment(count *atomic.Uint64) { count.Add(1) }
