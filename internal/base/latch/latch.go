// Package latch lets readers run beside one writer without ever waiting for it.
//
// It is a sequence lock with a way around the writer. Before a change, the writer copies
// what it is about to touch to a shadow, a spare copy that its table owns, and then makes the
// sequence odd. A reader that finds it odd reads the shadow instead. A reader
// tries again only if the sequence moved while it read, that is, only if the
// writer made progress: a writer that is descheduled stalls nobody.
//
// A [Sequence] is one such lock. A reader calls Mark, reads, and then calls Unchanged.
// A [Latch] divides a table's keys among 256 sequences, called stripes, and has one more,
// Any, for all of them. A whole burst of lookups is validated at once against Any. If that
// fails, the keys whose stripes were touched meanwhile are read again, each under its stripe.
package latch

import "sync/atomic"

// Mark is a Sequence's value at one moment.
type Mark uint64

// Busy reports whether a change was under way.
func (m Mark) Busy() bool { return m&1 != 0 }

// Sequence counts the beginnings and ends of changes, so it is odd during a change.
type Sequence struct{ count atomic.Uint64 }

// Mark begins a read.
func (s *Sequence) Mark() Mark { return Mark(s.count.Load()) }

// Advance begins or ends a change, for a table that has no stripes.
func (s *Sequence) Advance() { Increment(&s.count) }

// Unchanged ends a read, and reports whether no change began or ended after the mark was taken.
func (s *Sequence) Unchanged(since Mark) bool {
	loadFence()
	return s.Mark() == since
}

// TouchedSince reports whether a stripe has seen a change that was not over when
// Any had the given mark. Any.Unchanged must have ended the read.
func (s *Sequence) TouchedSince(mark Mark) bool { return s.Mark() >= mark|1 }

// Latch guards one table. The zero value is ready for use.
type Latch struct {
	_       [64]byte      // keeps the writer's stores off its neighbours' cache lines
	Any     Sequence      // advances with every change, whatever its stripe
	Stripes [256]Sequence // each has Any's count as of its last change
	_       [64]byte
}

// Begin starts a change. The shadow must be complete by now.
func (l *Latch) Begin(stripe uint8) {
	// Any advances last, to be odd as briefly as possible: a burst that finds it odd must check each key's stripe.
	Publish(&l.Stripes[stripe].count, l.Any.count.Load()+1)
	l.Any.Advance()
}

// End finishes a change and frees the shadow.
func (l *Latch) End(stripe uint8) {
	l.Stripes[stripe].Advance()
	l.Any.Advance()
}
