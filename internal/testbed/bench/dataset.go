package bench

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/bricks/bricks/keyhash"
)

// dataset is the same for every table. Keys are asked for in another order than
// they went in, or a table that stores them as they come would read in sequence.
type dataset struct {
	keys, shuffled           []keyhash.Key
	values, answers, changed []uint8 // the last two are in shuffled's order
	got                      []uint8
	next                     int // where the last lookups stopped
}

func randomKey() keyhash.Key { return keyhash.Key{Hi: rand.Uint64(), Lo: rand.Uint64()} }

func newDataset(count, valueBits int) *dataset {
	d := &dataset{keys: make([]keyhash.Key, count), values: make([]uint8, count), got: make([]uint8, count)}
	for i := range count {
		d.keys[i], d.values[i] = randomKey(), uint8(rand.IntN(1<<valueBits))
	}
	d.shuffled, d.answers = slices.Clone(d.keys), slices.Clone(d.values)
	rand.Shuffle(count, func(i, j int) {
		d.shuffled[i], d.shuffled[j] = d.shuffled[j], d.shuffled[i]
		d.answers[i], d.answers[j] = d.answers[j], d.answers[i]
	})
	d.changed = slices.Clone(d.answers)
	for i := range min(count, maxUpdates) {
		d.changed[i] ^= uint8(1 + rand.IntN(1<<valueBits-1))
	}
	return d
}

// zipf returns lookups of the same keys, in which a key's share falls with its rank.
func (d *dataset) zipf() *dataset {
	ranks, popular := rand.NewZipf(rand.New(rand.NewPCG(rand.Uint64(), 0)), 1.01, 1, uint64(len(d.keys)-1)), &dataset{got: d.got}
	for range min(len(d.keys), lookupsPerTrial) {
		rank := ranks.Uint64()
		popular.shuffled, popular.answers = append(popular.shuffled, d.shuffled[rank]), append(popular.answers, d.answers[rank])
	}
	popular.keys = popular.shuffled
	return popular
}

func (d *dataset) wrong(t table, from, to int, want []uint8) (count int) {
	got := d.got[:to-from]
	if t.lookup(d.shuffled[from:to], got); bytes.Equal(got, want[from:to]) {
		return 0
	}
	for i, value := range got {
		if value != want[from+i] {
			count++
		}
	}
	return count
}

// check fails for any wrong answer, unless a baseline is known to give some.
func (d *dataset) check(t table, from, to int, want []uint8) error {
	wrong := d.wrong(t, from, to, want)
	if baseline, is := t.(interface{ forgiven(lookups int) int }); wrong == 0 || is && wrong <= baseline.forgiven(to-from) {
		return nil
	}
	return fmt.Errorf("it gave %d wrong answers", wrong)
}

// timeLookups goes on through the keys, but for the first skip of them.
func (d *dataset) timeLookups(t table, skip int) (float64, error) {
	lookups := min(lookupsPerTrial, 16*len(d.keys))
	return perSecond(lookups, func() (err error) {
		for left := lookups; left > 0 && err == nil; {
			from := max(d.next%len(d.keys), skip)
			d.next = min(from+left, len(d.keys))
			err, left = d.check(t, from, d.next, d.answers), left-(d.next-from)
		}
		return err
	})
}
