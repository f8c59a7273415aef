// Package latch lets readers run beside one writer without ever waiting for it.
//
// It is a sequence lock with a way around the writer. Before a change, the
// writer copies what it is about to touch to a shadow, and then makes the
// sequence odd. A reader that finds it odd reads the shadow instead. A reader
// tries again only if the sequence moved while it read, that is, only if the
// writer made progress: a writer that is descheduled stalls nobody.
//
// A whole burst is validated at once against Latch.Any. If that fails, the keys
// whose stripes were touched meanwhile are read again, each under its own.
package latch

import "sync/atomic"

// Mark is a Sequence's value at one moment.
type Mark uint64

// Busy reports whether a change was under way.
func (m Mark) Busy() bool { return m&1 != 0 }

// Sequence counts the beginnings and ends of changes.
type Sequence struct{ count atomic.Uint64 }

// Mark begins a read.
func (s *Sequence) Mark() Mark { return Mark(s.count.Load()) }

// Advance begins or ends a change, for a table that has no stripes.
func (s *Sequence) Advance() { Increment(&s.count) }

// Unchanged ends a read, and reports whether what was read is whole.
func (s *Sequence) Unchanged(since Mark) bool {
	loadFence()
	return s.Mark() == since
}

// TouchedSince reports whether a stripe has seen a change that was not over when
// Any had the given mark. Any.Unchanged must have ended the read.
func (s *Sequence) TouchedSince(mark Mark) bool { return s.Mark() >= mark|1 }

// Latch guards one table. The zero value is ready for use.
type Latch struct {
	_       [64]byte // keeps the writer's stores off its neighbours' cache lines
	Any     Sequence
	Stripes [256]Sequence // each has Any's count as of its last change
	_       [64]byte
}

// Begin starts a change. The shadow must be complete by now.
func (l *Latch) Begin(stripe uint8) {
	// Any comes last, since every burst that meets it odd has more to do.
	Publish(&l.Stripes[stripe].count, l.Any.count.Load()+1)
	l.Any.Advance()
}

// End finishes a change and frees the shadow.
func (l *Latch) End(stripe uint8) {
	l.Stripes[stripe].Advance()
	l.Any.Advance()
}
