package bench

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"

	"github.com/bricks/bricks/gpt/setsep"
)

// batchSizes are the numbers of keys that are looked up at once.
var batchSizes = []int{1, 2, 4, 8, 16, 32, 64, 128, maxBatch}

// SetSepOptions describe a run of [SetSep].
type SetSepOptions struct {
	// Keys are the table sizes. Lookups are measured at each, churn at the first, and builds at the last.
	Keys   []int
	Rounds int
	Step   func() // is called to show progress
}

// Steps returns how often Step will be called.
func (o SetSepOptions) Steps() int { return len(o.Keys) + 2 }

// SetSep measures the default data structure of the GPT, the table that finds a packet's node. It follows the
// ScaleBricks paper (Zhou et al., 2015): lookups by batch size (its figure 7) and builds (its table 1). It also
// measures the table's size under churn.
func SetSep(ctx context.Context, o SetSepOptions) ([]Figure, error) {
	var samples Samples
	var steps []func() error
	for _, keys := range o.Keys {
		steps = append(steps, func() error { return measureSetSepLookups(&samples, newDataset(keys, 2), o.Rounds*trialsPerRound) })
	}
	steps = append(steps,
		func() error { return measureSetSepBuilds(ctx, &samples, o.Keys[len(o.Keys)-1], o.Rounds) },
		func() error { return measureSetSepChurn(ctx, &samples, o.Keys[0]) })
	for _, step := range steps {
		if err := cmp.Or(step(), ctx.Err()); err != nil {
			return nil, err
		}
		o.Step()
	}
	return samples.Figures(), nil
}

// measureSetSepLookups builds one table with 2-bit values, and times its lookups at each batch size.
func measureSetSepLookups(samples *Samples, data *dataset, trials int) error {
	t, who := newEngineTable(setsep.Engine{}, 2), FormatCount(len(data.keys))+" keys"
	if err := t.build(data.keys, data.values); err != nil {
		return err
	}
	runtime.GC()
	for range trials {
		for _, batch := range batchSizes {
			t.batch = batch
			rate, err := data.timeLookups(t, 0)
			if err != nil {
				return err
			}
			samples.Add(Subject{What: "lookups by batch size", Who: who, Size: batch, Unit: millionsPerSecond}, rate/1e6)
		}
	}
	return nil
}

// measureSetSepBuilds times builds with values of 1 to 4 bits on one thread, and with 1-bit values on more threads.
// These are the rows of the paper's table 1 for its "16+8" hash functions.
func measureSetSepBuilds(ctx context.Context, samples *Samples, keys, rounds int) error {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	type setting struct{ valueBits, threads int }
	settings := []setting{{1, 1}, {2, 1}, {3, 1}, {4, 1}}
	for threads := 2; threads <= min(runtime.NumCPU(), 16); threads *= 2 {
		settings = append(settings, setting{1, threads})
	}
	data := newDataset(keys, 4)
	inInsertionOrder := &dataset{lookupKeys: data.keys, results: data.results}
	for range rounds {
		for _, s := range settings {
			values := make([]uint8, keys)
			for i := range values {
				values[i] = data.values[i] % (1 << s.valueBits)
			}
			runtime.GOMAXPROCS(s.threads)
			runtime.GC()
			t := newEngineTable(setsep.Engine{}, s.valueBits)
			rate, err := perSecond(keys, func() error { return t.build(data.keys, values) })
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			if err := inInsertionOrder.check(t, 0, keys, values); err != nil {
				return err
			}
			who := fmt.Sprintf("%d-bit values, threads: %d", s.valueBits, s.threads)
			samples.Add(Subject{What: "build", Who: who, Size: keys, Unit: millionsPerSecond}, rate/1e6)
			if s.threads == 1 {
				overflowed := t.builder.(*setsep.Builder).Overflowed()
				samples.Add(Subject{What: "size", Who: who, Size: keys, Unit: "bits a key"}, bitsPerKey(t.bytes(), keys))
				samples.Add(Subject{What: "overflow", Who: who, Size: keys, Unit: "%"}, 100*float64(overflowed)/float64(keys))
			}
		}
	}
	return nil
}

// measureSetSepChurn replaces keys at random, five times as many as the table starts with, while their
// number first grows by half and then falls back. It samples the table's size all along.
func measureSetSepChurn(ctx context.Context, samples *Samples, keys int) (err error) {
	data, t := newDataset(keys, 2), newEngineTable(setsep.Engine{}, 2)
	if err := t.build(data.keys, data.values); err != nil {
		return err
	}
	// live and values are the table's current content. The two functions keep their first error in err.
	live, values := data.keys, data.values
	add := func() {
		live, values = append(live, randomKey()), append(values, uint8(rand.IntN(4)))
		err = cmp.Or(err, t.update(live[len(live)-1:], values[len(live)-1:]))
	}
	remove := func() {
		i, last := rand.IntN(len(live)), len(live)-1
		err = cmp.Or(err, t.change(live[i:i+1], nil, func(int) bool { return true }))
		live[i], values[i] = live[last], values[last]
		live, values = live[:last], values[:last]
	}
	const turnover, sampleCount = 5, 1000
	steps, size := turnover*keys, Subject{What: "size during churn", Who: "2-bit values", Size: keys, Unit: "bits a key"}
	for step := 0; step < steps && err == nil; step++ {
		add()
		remove()
		if step%turnover == 0 {
			if step < steps/2 {
				add()
			} else {
				remove()
			}
		}
		if step%max(steps/sampleCount, 1) == 0 {
			samples.Add(size, bitsPerKey(t.bytes(), len(live)))
			err = cmp.Or(err, ctx.Err())
		}
	}
	final := &dataset{lookupKeys: live, results: make([]uint8, len(live))}
	return cmp.Or(err, final.check(t, 0, len(live), values))
}
