package latch

import "sync/atomic"

// loadFence is free on x86, which never reorders loads.
func loadFence() {}

// Publish is a release store: a reader that sees the value sees every earlier store too. x86 keeps
// stores in order by itself, while Go's atomic stores are locked instructions, which wait until every
// earlier store has got its cache line. Unlike them, Publish lets the writer's later loads pass it.
//
//go:noescape
func Publish(word *atomic.Uint64, value uint64)

// Increment publishes the next value of a count that has one writer. Later stores stay behind it too.
//
//go:noescape
func Increment(count *atomic.Uint64)
