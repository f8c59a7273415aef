package bench

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"

	"github.com/bricks/bricks/gpt/setsep"
)

const millionsASecond = "M/s"

var batchSizes = []int{1, 2, 4, 8, 16, 32, 64, 128, backlog}

// SetSepOptions say what to measure. Churn takes the first of the sizes, and the builds the last.
type SetSepOptions struct {
	Keys   []int
	Rounds int
	Step   func()
}

// Steps is how often Step will be called.
func (o SetSepOptions) Steps() int { return len(o.Keys) + 2 }

// SetSep measures what the paper's figure 7 and table 1 show, and the size under churn.
func SetSep(ctx context.Context, o SetSepOptions) ([]Figure, error) {
	var sheet Sheet
	var steps []func() error
	for _, keys := range o.Keys {
		steps = append(steps, func() error { return measureLookups(&sheet, newDataset(keys, 2), o.Rounds*trialsPerRound) })
	}
	steps = append(steps,
		func() error { return measureBuilds(ctx, &sheet, o.Keys[len(o.Keys)-1], o.Rounds) },
		func() error { return measureChurn(ctx, &sheet, o.Keys[0]) })
	for _, step := range steps {
		if err := cmp.Or(step(), ctx.Err()); err != nil {
			return nil, err
		}
		o.Step()
	}
	return sheet.Figures(), nil
}

func measureLookups(sheet *Sheet, d *dataset, trials int) error {
	t, who := newEngineTable(setsep.Engine{}, 2), Count(len(d.keys))+" keys"
	if err := t.build(d.keys, d.values); err != nil {
		return err
	}
	runtime.GC()
	for range trials {
		for _, t.batch = range batchSizes {
			rate, err := d.timeLookups(t, 0)
			if err != nil {
				return err
			}
			sheet.Add(Subject{What: "lookups by batch size", Who: who, Size: t.batch, Unit: millionsASecond}, rate/1e6)
		}
	}
	return nil
}

// measureBuilds is the paper's table 1, for its "16+8" functions.
func measureBuilds(ctx context.Context, sheet *Sheet, keys, rounds int) error {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	type setting struct{ valueBits, threads int }
	settings := []setting{{1, 1}, {2, 1}, {3, 1}, {4, 1}}
	for threads := 2; threads <= min(runtime.NumCPU(), 16); threads *= 2 {
		settings = append(settings, setting{1, threads})
	}
	d := newDataset(keys, 4)
	for range rounds {
		for _, s := range settings {
			values := make([]uint8, keys)
			for i := range values {
				values[i] = d.values[i] % (1 << s.valueBits)
			}
			runtime.GOMAXPROCS(s.threads)
			runtime.GC()
			t := newEngineTable(setsep.Engine{}, s.valueBits)
			rate, err := perSecond(keys, func() error { return t.build(d.keys, values) })
			if err = cmp.Or(err, ctx.Err()); err == nil {
				err = (&dataset{shuffled: d.keys, got: d.got}).check(t, 0, keys, values)
			}
			if err != nil {
				return err
			}
			who := fmt.Sprintf("%d-bit values, threads: %d", s.valueBits, s.threads)
			sheet.Add(Subject{What: "build", Who: who, Size: keys, Unit: millionsASecond}, rate/1e6)
			if s.threads == 1 {
				sheet.Add(Subject{What: "size", Who: who, Size: keys, Unit: "bits a key"}, bitsPerKey(t.bytes(), keys))
				sheet.Add(Subject{What: "overflow", Who: who, Size: keys, Unit: "%"},
					100*float64(t.builder.(*setsep.Builder).Overflowed())/float64(keys))
			}
		}
	}
	return nil
}

// measureChurn replaces keys at random, five times as many as there are, while their
// number first grows by half and then falls back. It notes the size all along.
func measureChurn(ctx context.Context, sheet *Sheet, keys int) (err error) {
	d, t := newDataset(keys, 2), newEngineTable(setsep.Engine{}, 2)
	if err := t.build(d.keys, d.values); err != nil {
		return err
	}
	live, values := d.keys, d.values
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
	const turnover, samples = 5, 1000
	steps, size := turnover*keys, Subject{What: "size during churn", Who: "2-bit values", Size: keys, Unit: "bits a key"}
	for step := 0; step < steps && err == nil; step++ {
		add()
		if remove(); step%turnover == 0 && step < steps/2 {
			add()
		} else if step%turnover == 0 {
			remove()
		}
		if step%max(steps/samples, 1) == 0 {
			sheet.Add(size, bitsPerKey(t.bytes(), len(live)))
			err = cmp.Or(err, ctx.Err())
		}
	}
	return cmp.Or(err, (&dataset{shuffled: live, got: make([]uint8, len(live))}).check(t, 0, len(live), values))
}
