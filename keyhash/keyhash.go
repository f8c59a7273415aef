// Package keyhash turns keys into the hashes that all tables share.
//
// A caller makes a [Hasher] from a secret seed with [New], and then turns each [Key] into
// a [Hash]. Everyone who shares a table must use the same seed. Hashes are stored and
// sent between nodes, so the function may never change.
//
// The hash is a keyed permutation of 128 bits, so two 16-byte keys never collide.
// A table can therefore keep the hash in place of the key, and a packet is hashed
// once however many tables it visits. The seed keeps outsiders from choosing
// keys that crowd one bucket; this is not a cipher.
package keyhash

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

// Size is the length of a key, and of an encoded hash, in bytes.
const Size = 16

// Key is a 16-byte key, held as two words so that it stays in registers.
type Key struct{ Hi, Lo uint64 }

// KeyFromBytes reads a key in network byte order.
func KeyFromBytes(b [Size]byte) Key {
	return Key{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

// Hash is a hashed key. All of its bits are equally well mixed.
type Hash struct{ Hi, Lo uint64 }

// Decode reads a hash from the first Size bytes of b.
func Decode(b []byte) Hash {
	return Hash{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}
}

// Append appends the Size bytes that Decode reads.
func (h Hash) Append(b []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, h.Hi), h.Lo)
}

// Compare orders hashes as 128-bit numbers.
func (h Hash) Compare(other Hash) int {
	return cmp.Or(cmp.Compare(h.Hi, other.Hi), cmp.Compare(h.Lo, other.Lo))
}

// Part cuts the hash space into n equal ranges, and returns the index of the range that holds h.
func (h Hash) Part(n int) int { return int(h.Hi >> 32 * uint64(n) >> 32) }

// Hasher hashes keys under one seed, with the same result on every CPU.
type Hasher struct{ roundKeys [4]uint64 }

// New derives a Hasher from a secret seed of any length.
func New(seed []byte) Hasher {
	digest := sha256.Sum256(seed)
	var h Hasher
	for i := range h.roundKeys {
		h.roundKeys[i] = binary.LittleEndian.Uint64(digest[8*i:])
	}
	return h
}

// Sum hashes one key. Each of four rounds mixes one word with the other, in a
// way that can be undone.
func (h *Hasher) Sum(k Key) Hash {
	return Hash(twoRounds(twoRounds(k, h.roundKeys[0], h.roundKeys[1]), h.roundKeys[2], h.roundKeys[3]))
}

// twoRounds mixes Lo into Hi under the first round key, and then Hi into Lo under the second.
func twoRounds(k Key, first, second uint64) Key {
	k.Hi = mix(k.Hi ^ first ^ k.Lo)
	k.Lo = mix(k.Lo ^ second ^ k.Hi)
	return k
}

// SumBytes hashes a key of any length. Two such keys can collide, though only if all
// 128 bits do, and a table would then treat them as one key.
func (h *Hasher) SumBytes(key []byte) Hash {
	sum := h.Sum(Key{Lo: uint64(len(key))}) // the length tells padding from a key's own zeros
	for piece := range slices.Chunk(key, Size) {
		var padded [Size]byte
		copy(padded[:], piece)
		k := KeyFromBytes(padded)
		sum = h.Sum(Key{k.Hi ^ sum.Hi, k.Lo ^ sum.Lo})
	}
	return sum
}

// SumBatch hashes keys into hashes, which must be at least as long.
func (h *Hasher) SumBatch(keys []Key, hashes []Hash) {
	hashes = hashes[:len(keys)]
	done := h.sumVectors(keys, hashes)
	keys, hashes = keys[done:], hashes[done:len(keys)]
	a, b, c, d := h.roundKeys[0], h.roundKeys[1], h.roundKeys[2], h.roundKeys[3]
	for i, key := range keys { // Sum is too long to be inlined
		hashes[i] = Hash(twoRounds(twoRounds(key, a, b), c, d))
	}
}

// multiplier is odd, so no two words have the same product. It must equal the constant in tools/kernels.
const multiplier = 0x9e3779b97f4a7c15

// mix scrambles a word reversibly. It uses only the low half of the product, since vector units do not compute the high half.
func mix(x uint64) uint64 {
	x *= multiplier
	return x ^ x>>32
}
