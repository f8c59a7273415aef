package bench

import "github.com/bricks/bricks/keyhash"

const (
	// lookupBatch is how many keys are looked up at once. It is the most that DPDK's rte_efd takes, so every table gets
	// as many.
	lookupBatch = 32
	// maxBatch is the largest batch of keys that any benchmark uses. It is the size of a worker's largest burst.
	maxBatch = 256
)

// hasher hashes the keys of all benchmarks, with a fixed seed.
var hasher = keyhash.New([]byte("benchmark"))

// lookupTable is a table from keys to small values, whose lookups can be timed.
// Its methods take keys and not hashes, so every time includes the hashing.
type lookupTable interface {
	// lookup writes each key's value to values.
	lookup(keys []keyhash.Key, values []uint8)
	// bytes returns the size of the memory that lookups read.
	bytes() int
}

// table is one of the data structures that the [Tables] benchmark compares, which also times builds and updates.
type table interface {
	lookupTable
	// build creates the table with the given content. It must be called first.
	build(keys []keyhash.Key, values []uint8) error
	// update sets one key at a time. Each change is visible to lookups before the next begins.
	update(keys []keyhash.Key, values []uint8) error
	// close frees memory that is outside Go's heap.
	close()
}

// inexactTable is a baseline that is known to give some wrong answers.
type inexactTable interface {
	// allowedWrong returns how many of so many lookups may be wrong without failing the benchmark.
	allowedWrong(lookups int) int
}

// hashInBatches hashes keys a batch at a time, as the forwarder does. It calls use
// with each batch's hashes, and with the index in keys at which the batch starts.
func hashInBatches(keys []keyhash.Key, batch int, use func(start int, hashes []keyhash.Hash)) {
	var hashes [maxBatch]keyhash.Hash
	for start := 0; start < len(keys); start += batch {
		n := min(batch, len(keys)-start)
		hasher.SumBatch(keys[start:start+n], hashes[:])
		use(start, hashes[:n])
	}
}

func bitsPerKey(bytes, keys int) float64 { return 8 * float64(bytes) / float64(keys) }
