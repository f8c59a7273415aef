package gpt_test

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/testbed/testsimd"
	"github.com/bricks/bricks/keyhash"
)

// released has the digests that the first release, feb6d60, printed for this test. They may never change.
var released = map[string]string{
	"filtable.Engine{0}":  "8be2231e78b953d647013873ce0a7a94",
	"filtable.Engine{14}": "96731e26ca06a6e9676a0543eb320358",
	"filtable.Engine{6}":  "4a6ecf266992ace22f7e35c29c957a6c",
	"ludo.Engine{0}":      "7453ba3d6709f34c289e469c2e0253f8",
	"ludo.Engine{14}":     "41cedf5e9ebaf1e7a5568b51b7b94df4",
	"othello.Engine{0}":   "8a44f24e1322bb862f4d0ed17d8a52ec",
	"othello.Engine{14}":  "804b8772ca0e1ac741360d51699567a6",
	"othello.Engine{1}":   "de04a402e0ee304d1de89fd21d3e37fd",
	"othello.Engine{8}":   "cd92e2165adca610524d0a71305a9d73",
	"setsep.Engine{}":     "4a1a74ca436d8f097d42bda380e309b6",
}

// Nodes with different CPUs and versions share one table. So every level of SIMD must
// encode the same updates, and give the same answers, even for keys that were never set.
func TestReleasedResultsStay(t *testing.T) {
	testsimd.Each(t, func(t *testing.T) {
		forEach(t, func(t *testing.T, s subject) {
			digest := sha256.New()
			for _, c := range [][2]int{{1, 2}, {3, 3}, {16, s.widest}} {
				writeHistory(t, digest, s.Engine, c[0], c[1])
			}
			name := fmt.Sprintf("%T%v", s.Engine, s.Engine)
			if got := fmt.Sprintf("%.16x", digest.Sum(nil)); got != released[name] {
				t.Errorf("got %q: %q, want %q", name, got, released[name])
			}
		})
	})
}

// writeHistory writes every update of a table that grows and then shrinks, and its answers at both ends.
func writeHistory(t *testing.T, to io.Writer, engine gpt.Engine, segments, valueBits int) {
	const keys = 4000
	random := rand.New(rand.NewPCG(1, 2))
	fx := newFixture(t, engine, segments, valueBits, keys/2, random)
	hashes := make([]keyhash.Hash, keys)
	for i := range hashes {
		hashes[i] = hashOf(i)
	}
	for _, builder := range fx.builders {
		must(to.Write(builder.Image()))
	}
	for _, setPercent := range []int{90, 10} {
		for range keys {
			hash := hashes[random.IntN(keys)]
			if random.IntN(100) < setPercent {
				fx.set(hash, gpt.Value(random.IntN(1<<valueBits)))
			} else {
				fx.delete(hash)
			}
			must(to.Write(fx.flush(hash.Part(segments))))
		}
		must(0, binary.Write(to, binary.LittleEndian, fx.lookup(hashes)))
	}
}
