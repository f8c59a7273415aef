// Package gpt defines the global partition table: a map from keys to small
// values that is tiny because it does not store the keys. A key that was set
// gets its value; any other key gets an arbitrary one.
//
// An engine, such as package setsep, comes in two halves. A [Builder] holds the
// keys of one segment of the hash space and turns changes into updates. A
// [Table] holds every segment, answers lookups, and knows only what updates
// tell it. Builders and tables may be on different machines:
//
//	builder.Set(hash, value)
//	table.Apply(hash.Part(segments), builder.Flush())
package gpt

import "github.com/bricks/bricks/keyhash"

// MaxSegments is the most segments that a table may have.
const MaxSegments = 1024

// Value is what a key maps to. Each engine states how wide it may be.
type Value = uint16

// Entry is a key and its value.
type Entry struct {
	Hash  keyhash.Hash
	Value Value
}

// Engine makes the two halves of one kind of table.
type Engine interface {
	// NewTable returns an empty table. A key is in segment hash.Part(segments).
	NewTable(segments int) (Table, error)

	// Build returns the builder of one segment, holding entries, whose keys
	// must be distinct. Values start valueBits wide and widen when they must.
	Build(segments, valueBits int, entries []Entry) (Builder, error)
}

// Builder holds the keys of one segment. It is not safe for concurrent use.
type Builder interface {
	// Set inserts a key or changes its value. It fails only for a value that
	// is wider than the engine supports.
	Set(hash keyhash.Hash, value Value) error

	// Delete removes a key, if it is there.
	Delete(hash keyhash.Hash)

	// Expect may ready the cache for changing a few keys, so that their misses overlap.
	Expect(hashes []keyhash.Hash)

	// Len is the number of keys.
	Len() int

	// Flush returns the update that brings a table from the previous Flush to
	// now, or nil if there is nothing to tell. The first one is an Image.
	Flush() []byte

	// Image returns an update that replaces the whole segment. It is also the
	// segment's serialised form. Take it right after a Flush.
	Image() []byte

	// Digest equals Table.Digest once the table has every update.
	Digest() uint32
}

// Table answers lookups. All methods are safe for concurrent use. Lookups take
// no lock, never wait for Apply, and see each key's change whole or not at all.
type Table interface {
	// Lookup returns the value of one key.
	Lookup(hash keyhash.Hash) Value

	// LookupBatch fills values, which must be at least as long as hashes.
	LookupBatch(hashes []keyhash.Hash, values []Value)

	// Apply takes a builder's updates, in order. A malformed one is refused
	// and changes nothing.
	Apply(segment int, update []byte) error

	// Digest is a checksum of one segment.
	Digest(segment int) uint32

	// Bytes is the memory that lookups read.
	Bytes() int
}
