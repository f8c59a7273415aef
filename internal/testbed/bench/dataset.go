package bench

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/bricks/bricks/keyhash"
)

const (
	// maxLookups limits the lookups in one trial.
	maxLookups = 4 << 20
	// maxUpdates limits the keys whose values one trial changes.
	maxUpdates = 500_000
)

// dataset is the keys and values that all the tables of a comparison get. Keys are looked up in another order than
// they were inserted in. Otherwise, a table that stores them as they come would read its memory in sequence.
type dataset struct {
	// These are in the order of insertion.
	keys   []keyhash.Key
	values []uint8

	// These are in the order of lookup.
	lookupKeys []keyhash.Key
	answers    []uint8 // the values that lookups must return
	updated    []uint8 // like answers, but with other values for the first maxUpdates keys

	results []uint8 // scratch space for what a table returns
	next    int     // the index in lookupKeys at which the last trial stopped
}

func randomKey() keyhash.Key { return keyhash.Key{Hi: rand.Uint64(), Lo: rand.Uint64()} }

// newDataset returns count uniformly random keys, with random values of at most 8 bits.
func newDataset(count, valueBits int) *dataset {
	d := &dataset{keys: make([]keyhash.Key, count), values: make([]uint8, count), results: make([]uint8, count)}
	for i := range count {
		d.keys[i], d.values[i] = randomKey(), uint8(rand.IntN(1<<valueBits))
	}
	d.lookupKeys, d.answers = slices.Clone(d.keys), slices.Clone(d.values)
	rand.Shuffle(count, func(i, j int) {
		d.lookupKeys[i], d.lookupKeys[j] = d.lookupKeys[j], d.lookupKeys[i]
		d.answers[i], d.answers[j] = d.answers[j], d.answers[i]
	})
	d.updated = slices.Clone(d.answers)
	for i := range min(count, maxUpdates) {
		d.updated[i] ^= uint8(1 + rand.IntN(1<<valueBits-1))
	}
	return d
}

// zipf returns a dataset for lookups only. It draws d's keys by a Zipf distribution, so a few keys get most lookups.
func (d *dataset) zipf() *dataset {
	ranks := rand.NewZipf(rand.New(rand.NewPCG(rand.Uint64(), 0)), 1.01, 1, uint64(len(d.keys)-1))
	skewed := &dataset{results: d.results}
	for range min(len(d.keys), maxLookups) {
		rank := ranks.Uint64()
		skewed.lookupKeys = append(skewed.lookupKeys, d.lookupKeys[rank])
		skewed.answers = append(skewed.answers, d.answers[rank])
	}
	return skewed
}

// countWrong looks up lookupKeys[from:to], and returns how many of the results differ from want[from:to].
func (d *dataset) countWrong(t lookupTable, from, to int, want []uint8) (count int) {
	results := d.results[:to-from]
	t.lookup(d.lookupKeys[from:to], results)
	if bytes.Equal(results, want[from:to]) { // this is quick, which matters because it is timed
		return 0
	}
	for i, value := range results {
		if value != want[from+i] {
			count++
		}
	}
	return count
}

// check is like countWrong, but fails for any wrong answer. Only an inexactTable, such as a Bloom filter, may give a
// few.
func (d *dataset) check(t lookupTable, from, to int, want []uint8) error {
	wrong := d.countWrong(t, from, to, want)
	if wrong == 0 {
		return nil
	}
	if inexact, ok := t.(inexactTable); ok && wrong <= inexact.allowedWrong(to-from) {
		return nil
	}
	return fmt.Errorf("it gave %d wrong answers", wrong)
}

// timeLookups runs one trial of checked lookups, and returns their rate. It goes round lookupKeys
// from where the last trial stopped, and leaves out lookupKeys[:skip], which the caller may be changing meanwhile.
func (d *dataset) timeLookups(t lookupTable, skip int) (float64, error) {
	keys := len(d.lookupKeys)
	lookups := min(maxLookups, 16*keys)
	return perSecond(lookups, func() (err error) {
		for left := lookups; left > 0 && err == nil; {
			from := max(d.next%keys, skip)
			d.next = min(from+left, keys)
			err = d.check(t, from, d.next, d.answers)
			left -= d.next - from
		}
		return err
	})
}
