// Package gpt defines the global partition table (GPT) of ScaleBricks (Zhou et al., SIGCOMM 2015).
// It is unrelated to GTP. In Bricks it maps a packet's key, its TEID or UE address, to the group
// of sessions that the packet belongs to, so that any node can pass the packet to the right node.
//
// A GPT is a map from keys to small values that is tiny because it does not store the keys. A key
// that was set gets its value. An unknown key gets an arbitrary value, or [Absent] if the table
// has a filter, a few more bits for each key, and the filter rejects the key.
//
// An [Engine] is one algorithm for such a table. The engines are in the packages
// setsep, othello, ludo and filtable, and all take keys as package keyhash hashes them.
//
// The hash space is cut into equal ranges, called segments. A [Builder] holds the keys
// of one segment and turns changes into updates. A [Table] holds every segment, answers
// lookups, and knows only what updates tell it. Builders and tables may be on different machines:
//
//	builder.Set(hash, value)
//	table.Apply(hash.Part(segments), builder.Flush(nil))
//
// An update is either an image, which replaces a whole segment, or a delta, which changes
// part of it. A table must get each of a builder's updates once and in order, or start
// again from an image.
package gpt

import (
	"errors"

	"github.com/bricks/bricks/keyhash"
)

// These are the limits of all engines. SetSep has narrower values, and no filter.
const (
	MaxSegments   = 1024
	MaxValueBits  = 15
	MaxFilterBits = 14
)

// Lookahead is how many keys a caller should give [Builder.Expect] at once.
const Lookahead = 32

// Value is what a key maps to.
type Value = uint16

// Absent is the value of a key that is certainly not in the table.
const Absent Value = 0xffff

// Format is the first byte of an update. It names the engine, and the version of the rest.
type Format byte

// These are the formats that this version reads and writes, one for each engine.
const (
	SetSep Format = iota + 1
	Othello
	Ludo
	Filtable
)

// An update's second byte is its kind.
const (
	KindImage = 1 // replaces a segment
	KindDelta = 2 // changes part of a segment
)

// IsImage reports whether an update replaces its whole segment.
func IsImage(update []byte) bool { return len(update) > 1 && update[1] == KindImage }

// ErrCrowded means that a segment's keys did not fit at any size that was tried.
// Distinct keys that are hashed with a secret seed do not cause it.
var ErrCrowded = errors.New("keys are repeated, or their hashes are too much alike")

// Entry is a key and its value.
type Entry struct {
	Hash  keyhash.Hash
	Value Value
}

// Engine is one algorithm for the table. It makes tables, and the builders that update them.
type Engine interface {
	// NewTable returns an empty table. A key is in segment hash.Part(segments).
	NewTable(segments int) (Table, error)

	// Build returns a builder that holds entries, for one of a table's segments. A repeated
	// key gives ErrCrowded. Values start valueBits wide and widen when they must.
	Build(segments, valueBits int, entries []Entry) (Builder, error)
}

// Builder holds the keys of one segment, and turns changes to them into updates for
// a [Table]. It is not safe for concurrent use.
type Builder interface {
	// Set inserts a key or changes its value. It fails for a value that is wider
	// than the engine supports, or with ErrCrowded, and then changes no key.
	Set(hash keyhash.Hash, value Value) error

	// Delete removes a key, if it is there.
	Delete(hash keyhash.Hash)

	// Expect prefetches the memory that setting or deleting these keys will touch, so
	// that their cache misses overlap. It is only a hint, and changes no key.
	Expect(hashes []keyhash.Hash)

	// Len is the number of keys.
	Len() int

	// Flush returns the update that has every change since the previous Flush. The
	// update is empty if no table need change. The first Flush returns an image.
	// It may use the memory of buffer, which may be nil.
	Flush(buffer []byte) []byte

	// Image returns an update that replaces the whole segment. It is also the segment's
	// serialised form. If changes are waiting for Flush, the next Flush returns an image too.
	Image() []byte

	// Digest returns a checksum of the segment. It equals Table.Digest once the table has every update.
	Digest() uint32
}

// Table answers lookups. All methods are safe for concurrent use. Lookups take
// no lock, never wait for Apply, and see each key's change whole or not at all.
// They use a sequence lock, which the race detector reports except on Linux.
type Table interface {
	// Lookup returns the value of one key.
	Lookup(hash keyhash.Hash) Value

	// LookupBatch stores the value of each key in values, which must be at least as long as hashes.
	LookupBatch(hashes []keyhash.Hash, values []Value)

	// Apply applies a builder's next update to a segment. It refuses an update that is malformed or
	// out of order, and then changes nothing. It cannot tell if an image was built for another segment.
	Apply(segment int, update []byte) error

	// Digest is a checksum of one segment.
	Digest(segment int) uint32

	// Bytes is the size of the memory that lookups read.
	Bytes() int
}
