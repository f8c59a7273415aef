package bench

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/keyhash"
)

const updatesPerSecond = 100_000

// atRest is the baseline of lookups under updates: the same table without them.
const atRest = "itself at rest"

// tableRace runs the rounds of one heat.
type tableRace struct {
	heat
	Sheet
	*dataset
	popular *dataset
	// latest has what the last round found beside each rate.
	latest map[Subject]TableRow
}

func newTableRace(m heat) *tableRace {
	d := newDataset(m.keys, min(m.valueBits, 8))
	return &tableRace{heat: m, dataset: d, popular: d.zipf(), latest: map[Subject]TableRow{}}
}

// operation sets a row's rate, and whatever else it finds. It leaves the rate 0 if the table lacks it.
type operation struct {
	name    string
	trials  int
	measure func(r *tableRace, t table, row *TableRow) error
}

// operations leave a table's keys and values as they were, but for the first and the last.
var operations = []operation{
	{"build", 1, (*tableRace).build},
	{"lookup", trialsPerRound, (*tableRace).lookup},
	{"lookup_zipf", trialsPerRound, (*tableRace).lookupPopular},
	{"lookup_unknown", 1, (*tableRace).lookupUnknown},
	{"lookup_updating", trialsPerRound, (*tableRace).lookupUnderUpdates},
	{"update", 1, (*tableRace).update},
	{"update_cold", 1, (*tableRace).updateCold},
	{"churn", 1, (*tableRace).churn},
}

// round has the tables take turns at each operation.
func (r *tableRace) round() error {
	tables, sizes := make([]table, len(r.contestants)), make([]float64, len(r.contestants))
	for i, c := range r.contestants {
		tables[i] = c.create()
		defer tables[i].close()
	}
	for _, op := range operations {
		runtime.GC()
		for turn := range op.trials * len(tables) {
			i := turn % len(tables)
			row := r.contestants[i].TableRow
			if err := op.measure(r, tables[i], &row); err != nil {
				return fmt.Errorf("%s of %s: %w", op.name, row.Label(), err)
			}
			if sizes[i] = cmp.Or(sizes[i], bitsPerKey(tables[i].bytes(), row.Keys)); row.PerSecond > 0 {
				subject := Subject{What: op.name, Who: row.Label(), Baseline: row.Baseline}
				if row.Baseline == atRest {
					subject.Baseline = row.Label() + atRest
				}
				row.Op, row.BitsPerKey = op.name, sizes[i]
				r.Add(subject, row.PerSecond)
				r.latest[subject] = row
			}
		}
	}
	return nil
}

func (r *tableRace) rows() (rows []TableRow) {
	for i, f := range r.Figures() {
		if row, shown := r.latest[r.subjects[i]]; shown {
			row.PerSecond, row.Slowest, row.Fastest, row.Rounds, row.Ratio = f.Median, f.Least, f.Most, f.Rounds, f.Ratio
			row.SIMD = simd.InUse().String()
			if f.Baseline == "" {
				row.Baseline = ""
			}
			if row.Op == "build" {
				row.Seconds = float64(row.Keys) / row.PerSecond
			}
			rows = append(rows, row)
		}
	}
	// Lookups matter most, so they come first.
	builds := slices.IndexFunc(rows, func(row TableRow) bool { return row.Op != "build" })
	return append(rows[builds:], rows[:builds]...)
}

func (r *tableRace) build(t table, row *TableRow) (err error) {
	runtime.GC()
	row.PerSecond, err = perSecond(row.Keys, func() error { return t.build(r.dataset.keys, r.values) })
	return err
}

func (r *tableRace) lookup(t table, row *TableRow) (err error) {
	row.PerSecond, err = r.timeLookups(t, 0)
	if _, errs := t.(*bloomTable); errs {
		row.Misrouted = float64(r.wrong(t, 0, row.Keys, r.answers)) / float64(row.Keys)
	}
	return err
}

func (r *tableRace) lookupPopular(t table, row *TableRow) (err error) {
	if _, errs := t.(*bloomTable); !errs { // one popular key would decide its check
		row.PerSecond, err = r.popular.timeLookups(t, 0)
	}
	return err
}

func (r *tableRace) lookupUnknown(t table, row *TableRow) (err error) {
	if e, is := t.(*engineTable); is && row.FilterBits > 0 {
		strangers := make([]keyhash.Key, min(lookupsPerTrial, 16*row.Keys))
		for i := range strangers {
			strangers[i] = randomKey()
		}
		row.PerSecond, err = perSecond(len(strangers), func() error {
			row.Filtered = float64(e.absent(strangers)) / float64(len(strangers))
			return nil
		})
	}
	return err
}

// lookupUnderUpdates has a second core change a sixteenth of the keys, which are all over the
// table, at even intervals. The lookups are of the others, whose answers are known.
func (r *tableRace) lookupUnderUpdates(t table, row *TableRow) error {
	changing := min(row.Keys/16, maxUpdates)
	if row.Table == "bloom" || !slices.Contains(TableNames, row.Table) || changing == 0 {
		return nil
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	quiet, err := r.timeLookups(t, changing)
	r.Add(Subject{What: "lookup_updating", Who: row.Label() + atRest}, quiet)

	var stop atomic.Bool
	current, started, stopped := slices.Clone(r.answers[:changing]), make(chan struct{}), make(chan error)
	go func() {
		close(started)
		var err error
		for begun, updates := time.Now(), 0; !stop.Load() && err == nil; {
			if updates <= int(time.Since(begun)*updatesPerSecond/time.Second) {
				i := rand.IntN(changing)
				current[i] ^= 1
				err, updates = t.update(r.shuffled[i:i+1], current[i:]), updates+1
			}
		}
		stopped <- err
	}()
	<-started
	busy, busyErr := r.timeLookups(t, changing)
	stop.Store(true)
	row.PerSecond, row.Baseline = busy, atRest
	return cmp.Or(err, busyErr, <-stopped, r.check(t, 0, changing, current), t.update(r.shuffled[:changing], r.answers))
}

// timeChanges also notes the deltas of a table that makes any.
func timeChanges(t table, row *TableRow, count int, change func() error) (err error) {
	e, is := t.(*engineTable)
	if is {
		e.deltaBytes = 0
	}
	if row.PerSecond, err = perSecond(count, change); is {
		row.DeltaBytes = float64(e.deltaBytes) / float64(count)
	}
	return err
}

func (r *tableRace) changeTo(values []uint8, t table, row *TableRow) error {
	count := min(row.Keys, maxUpdates)
	err := timeChanges(t, row, count, func() error { return t.update(r.shuffled[:count], values) })
	return cmp.Or(err, r.check(t, 0, row.Keys, values))
}

func (r *tableRace) update(t table, row *TableRow) error { return r.changeTo(r.changed, t, row) }

// updateCold changes the values back. To all but the engines, it is the same as update.
func (r *tableRace) updateCold(t table, row *TableRow) error {
	if e, is := t.(*engineTable); is {
		e.lookahead = 0
		defer func() { e.lookahead = lookahead }()
	}
	return r.changeTo(r.answers, t, row)
}

// churn is the Ludo paper's mix: as many deletions as insertions and changes of value.
func (r *tableRace) churn(t table, row *TableRow) error {
	e, is := t.(*engineTable)
	each := min(row.Keys/2, maxUpdates)
	if !is || each == 0 {
		return nil
	}
	after := &dataset{shuffled: slices.Clone(r.shuffled), answers: slices.Clone(r.answers), got: r.got}
	keys, values := make([]keyhash.Key, 0, 3*each), make([]uint8, 0, 3*each)
	for i := range each {
		after.shuffled[i] = randomKey()
		after.answers[each+i] ^= 1
		keys = append(keys, r.shuffled[i], after.shuffled[i], r.shuffled[each+i])
		values = append(values, 0, after.answers[i], after.answers[each+i])
	}
	err := timeChanges(t, row, len(keys), func() error { return e.change(keys, values, func(i int) bool { return i%3 == 0 }) })
	return cmp.Or(err, after.check(t, 0, row.Keys, after.answers))
}
