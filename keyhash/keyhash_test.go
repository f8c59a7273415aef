package keyhash

import (
	"crypto/sha256"
	"fmt"
	"testing"

	"github.com/bricks/bricks/internal/testbed/testsimd"
)

// Hashes are stored on disk, so the function may never change.
func TestHashIsStable(t *testing.T) {
	hasher := New([]byte("seed"))
	want := Hash{0xa98f75c0cd325691, 0x605ad46060e36c39}
	if got := hasher.Sum(KeyFromBytes([Size]byte{0: 1, 15: 2})); got != want {
		t.Fatalf("got %#x, want %#x", got, want)
	}
	if got := Decode(want.Append(nil)); got != want {
		t.Fatalf("decoded %#x, want %#x", got, want)
	}
}

// The digest is what the first release, feb6d60, printed.
func TestEveryKernelGivesTheReleasedHashes(t *testing.T) {
	testsimd.Each(t, func(t *testing.T) {
		hasher, digest := New([]byte("released")), sha256.New()
		keys := []Key{{}, {1<<64 - 1, 1<<64 - 1}, {1 << 63, 1 << 31}, {1<<32 - 1, 1 << 32}}
		for len(keys) < 300 { // every length, so every way to end a vector
			hashes := make([]Hash, len(keys))
			hasher.SumBatch(keys, hashes)
			for i, hash := range hashes {
				if want := hasher.Sum(keys[i]); hash != want {
					t.Fatalf("key %d of %d: SumBatch gives %x, and Sum %x", i, len(keys), hash, want)
				}
				digest.Write(hash.Append(nil))
			}
			keys = append(keys, Key(hashes[len(keys)-1]))
		}
		if got := fmt.Sprintf("%.16x", digest.Sum(nil)); got != "e7fb856565a0e453322619fd974e8e56" {
			t.Errorf("the hashes' digest is %s", got)
		}
	})
}

func TestConsecutiveKeysSpreadEvenly(t *testing.T) {
	const n = 1 << 16
	hasher := New([]byte("spread"))
	for name, key := range map[string]func(uint64) Key{
		"low word":  func(i uint64) Key { return Key{1, i} },
		"high word": func(i uint64) Key { return Key{i << 40, 1} },
	} {
		keys, hashes := make([]Key, n), make([]Hash, n)
		for i := range keys {
			keys[i] = key(uint64(i))
		}
		hasher.SumBatch(keys, hashes)
		var counts [Size][256]float64
		for i, h := range hashes {
			if h != hasher.Sum(keys[i]) {
				t.Fatalf("%s: SumBatch and Sum differ on key %d", name, i)
			}
			for position, b := range h.Append(nil) {
				counts[position][b]++
			}
		}
		for position, histogram := range counts {
			var chiSquared float64
			for _, count := range histogram {
				chiSquared += (count - n/256) * (count - n/256) / (n / 256)
			}
			if chiSquared > 360 { // p < 0.00002 at 255 degrees of freedom
				t.Errorf("%s: byte %d has chi-squared %.0f", name, position, chiSquared)
			}
		}
	}
}

func TestEveryKeyBitFlipsEveryHashBitHalfTheTime(t *testing.T) {
	const trials = 4096
	hasher := New([]byte("avalanche"))
	for bit := range 128 {
		var flips [128]int
		for i := range uint64(trials) {
			key := Key{1 << 56, 10<<24 + i*4099} // as sparse as real ones
			a := hasher.Sum(key)
			b := hasher.Sum(Key{key.Hi ^ 1<<bit, key.Lo ^ 1<<uint(bit-64)})
			for out := range 64 {
				flips[out] += int((a.Hi ^ b.Hi) >> out & 1)
				flips[64+out] += int((a.Lo ^ b.Lo) >> out & 1)
			}
		}
		for out, count := range flips {
			if count < trials*45/100 || count > trials*55/100 { // over six standard deviations
				t.Errorf("key bit %d flips hash bit %d in %d of %d trials", bit, out, count, trials)
			}
		}
	}
}

func TestByteStringsThatAreAlikeDiffer(t *testing.T) {
	hasher, seen := New([]byte("test")), map[Hash]string{}
	for length := range 50 {
		for flipped := -1; flipped < 8*length; flipped++ {
			key := make([]byte, length)
			if flipped >= 0 {
				key[flipped/8] = 1 << (flipped % 8)
			}
			if other, taken := seen[hasher.SumBytes(key)]; taken {
				t.Fatalf("%x and %x collide", key, other)
			}
			seen[hasher.SumBytes(key)] = string(key)
		}
	}
}
