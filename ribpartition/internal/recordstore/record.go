package recordstore

import (
	"encoding/binary"
	"iter"

	"github.com/bricks/bricks/keyhash"
)

// The parts of a record that the store reads. The other bytes belong to the caller.
//
//	| ID (8) | ... (11) | key count (1) | ... (2) | key hashes (16 each) | ... |
const (
	KeyCountOffset = 19
	HeaderSize     = 22
)

// ID returns a record's ID.
func ID(record []byte) uint64 { return binary.BigEndian.Uint64(record) }

// KeyHashes returns the encoded hashes of a record's keys. A slice that is shorter than a header has none.
func KeyHashes(record []byte) []byte {
	if len(record) < HeaderSize {
		return nil
	}
	return record[HeaderSize : HeaderSize+int(record[KeyCountOffset])*keyhash.Size]
}

// keysOf yields the hash of each of a record's keys.
func keysOf(record []byte) iter.Seq[keyhash.Hash] {
	return func(yield func(keyhash.Hash) bool) {
		for hashes := KeyHashes(record); len(hashes) > 0; hashes = hashes[keyhash.Size:] {
			if !yield(keyhash.Decode(hashes)) {
				return
			}
		}
	}
}

func hasKey(record []byte, key keyhash.Hash) bool {
	for own := range keysOf(record) {
		if own == key {
			return true
		}
	}
	return false
}
