// Package gpt defines the global partition table: a map from keys to small
// values that is tiny because it does not store the keys. A key that was set
// gets its value. Any other key gets an arbitrary one, or [Absent] if the table
// has a filter and that knows it for a stranger.
//
// The engines are in the packages setsep, othello, ludo and filtable. Each takes
// keys as package keyhash hashes them, and comes in two halves. A [Builder]
// holds the keys of one segment of the hash space and turns changes into updates.
// A [Table] holds every segment, answers lookups, and knows only what updates
// tell it. Builders and tables may be on different machines:
//
//	builder.Set(hash, value)
//	table.Apply(hash.Part(segments), builder.Flush(nil))
package gpt

import (
	"errors"

	"github.com/bricks/bricks/keyhash"
)

// The limits of every engine. SetSep has narrower values, and no filter.
const (
	MaxSegments   = 1024
	MaxValueBits  = 15
	MaxFilterBits = 14
)

// Lookahead is how many keys to give [Builder.Expect] at once.
const Lookahead = 32

// Value is what a key maps to.
type Value = uint16

// Absent is the value of a key that is certainly not in the table.
const Absent Value = 0xffff

// Format is the first byte of an update. It names the engine, and the version of the rest.
type Format byte

// These are the formats of this version.
const (
	SetSep Format = iota + 1
	Othello
	Ludo
	Filtable
)

// An update's second byte is its kind.
const (
	KindImage = 1 // replaces a segment
	KindDelta = 2 // changes it
)

// IsImage reports whether an update replaces its whole segment.
func IsImage(update []byte) bool { return len(update) > 1 && update[1] == KindImage }

// ErrCrowded means that a segment could not be solved at any size that was tried.
// Distinct keys that are hashed with a secret seed do not cause it.
var ErrCrowded = errors.New("keys are repeated, or their hashes are too much alike")

// Entry is a key and its value.
type Entry struct {
	Hash  keyhash.Hash
	Value Value
}

// Engine makes the two halves of one kind of table.
type Engine interface {
	// NewTable returns an empty table. A key is in segment hash.Part(segments).
	NewTable(segments int) (Table, error)

	// Build returns the builder of one segment, holding entries. A repeated key
	// gives ErrCrowded. Values start valueBits wide and widen when they must.
	Build(segments, valueBits int, entries []Entry) (Builder, error)
}

// Builder holds the keys of one segment. It is not safe for concurrent use.
type Builder interface {
	// Set inserts a key or changes its value. It fails for a value that is wider
	// than the engine supports, or with ErrCrowded, and then changes no key.
	Set(hash keyhash.Hash, value Value) error

	// Delete removes a key, if it is there.
	Delete(hash keyhash.Hash)

	// Expect may ready the cache for changing a few keys, so that their misses overlap.
	Expect(hashes []keyhash.Hash)

	// Len is the number of keys.
	Len() int

	// Flush returns the update that brings a table from the previous Flush to
	// now, which is empty if there is nothing to tell. The first one is an Image.
	// It may use the memory of buffer, which may be nil.
	Flush(buffer []byte) []byte

	// Image returns an update that replaces the whole segment. It is also the
	// segment's serialised form. If changes are waiting, the next Flush is one too.
	Image() []byte

	// Digest equals Table.Digest once the table has every update.
	Digest() uint32
}

// Table answers lookups. All methods are safe for concurrent use. Lookups take
// no lock, never wait for Apply, and see each key's change whole or not at all.
// They use a sequence lock, which the race detector reports except on Linux.
type Table interface {
	// Lookup returns the value of one key.
	Lookup(hash keyhash.Hash) Value

	// LookupBatch fills values, which must be at least as long as hashes.
	LookupBatch(hashes []keyhash.Hash, values []Value)

	// Apply takes a builder's updates, in order. One that is malformed or out of
	// order is refused, and changes nothing. An image does not say which segment it is.
	Apply(segment int, update []byte) error

	// Digest is a checksum of one segment.
	Digest(segment int) uint32

	// Bytes is the memory that lookups read.
	Bytes() int
}
