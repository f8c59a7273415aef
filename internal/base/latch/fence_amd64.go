package latch

import "sync/atomic"

// loadFence keeps earlier loads ahead of later ones. It does nothing on x86, which never reorders loads.
func loadFence() {}

// Publish is a release store: a reader that sees the value sees every earlier store too. x86 keeps
// stores in order by itself, while Go's atomic stores are locked instructions, which wait until every
// earlier store has got its cache line. Unlike them, Publish lets the writer's later loads pass it.
//
//go:noescape
func Publish(word *atomic.Uint64, value uint64)

// Increment adds one to a count that has a single writer, as a release store. No later store becomes visible before it.
//
//go:noescape
func Increment(count *atomic.Uint64)
