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

func (d *dataset) check(t table, from, to int, want []uint8) error {
	got := d.got[:to-from]
	if t.lookup(d.shuffled[from:to], got); bytes.Equal(got, want[from:to]) {
		return nil
	}
	wrong := 0
	for i, value := range got {
		if value != want[from+i] {
			wrong++
		}
	}
	if baseline, is := t.(*dpdkTable); !is || wrong > baseline.refused {
		return fmt.Errorf("it gave %d wrong answers", wrong)
	}
	return nil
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
