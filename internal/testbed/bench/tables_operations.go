package bench

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/keyhash"
)

// updatesPerSecond is the rate of the updates that run beside the lookups of "lookup_updating".
const updatesPerSecond = 100_000

// atRest names the baseline of "lookup_updating", which is the same table without the updates.
const atRest = "itself at rest"

// tableBenchmark times every operation on each table of one comparison, round by round.
type tableBenchmark struct {
	contenders []tableContender
	uniform    *dataset // the tables' content, with lookups that go evenly to all keys
	zipf       *dataset // lookups that favour a few of those keys
	rates      Samples
	// lastRows has the row of each subject's latest trial, for the fields other than the rate.
	lastRows map[Subject]TableRow
}

func newTableBenchmark(c tableComparison) *tableBenchmark {
	uniform := newDataset(c.keys, min(c.valueBits, 8))
	return &tableBenchmark{contenders: c.contenders, uniform: uniform, zipf: uniform.zipf(), lastRows: map[Subject]TableRow{}}
}

// tableOperation is one kind of work that is timed on each table.
type tableOperation struct {
	name   string
	trials int // in each round
	// measure runs one trial. It sets the row's PerSecond, and any other field that it finds
	// a value for. It leaves PerSecond at 0 if the operation does not apply to the table.
	measure func(b *tableBenchmark, t table, row *TableRow) error
}

// tableOperations run in this order, and each relies on the table having the dataset's content. So "update_cold"
// must follow "update", whose changes it undoes, and "churn", which replaces keys, must be last.
var tableOperations = []tableOperation{
	{"build", 1, (*tableBenchmark).build},
	{"lookup", trialsPerRound, (*tableBenchmark).lookup},
	{"lookup_zipf", trialsPerRound, (*tableBenchmark).lookupZipf},
	{"lookup_unknown", 1, (*tableBenchmark).lookupUnknown},
	{"lookup_updating", trialsPerRound, (*tableBenchmark).lookupDuringUpdates},
	{"update", 1, (*tableBenchmark).update},
	{"update_cold", 1, (*tableBenchmark).updateCold},
	{"churn", 1, (*tableBenchmark).churn},
}

// runRound creates the tables afresh, and has them take turns at each operation.
func (b *tableBenchmark) runRound() error {
	tables := make([]table, len(b.contenders))
	builtSizes := make([]float64, len(b.contenders)) // in bits a key, after the first operation
	for i, contender := range b.contenders {
		tables[i] = contender.create()
		defer tables[i].close()
	}
	for _, op := range tableOperations {
		runtime.GC()
		for range op.trials {
			for i, t := range tables {
				row := b.contenders[i].row
				if err := op.measure(b, t, &row); err != nil {
					return fmt.Errorf("%s of %s: %w", op.name, row.Label(), err)
				}
				builtSizes[i] = cmp.Or(builtSizes[i], bitsPerKey(t.bytes(), row.Keys))
				row.Op, row.BitsPerKey = op.name, builtSizes[i]
				if row.PerSecond > 0 {
					b.record(row)
				}
			}
		}
	}
	return nil
}

// record keeps the result of one trial.
func (b *tableBenchmark) record(row TableRow) {
	subject := Subject{What: row.Op, Who: row.Label(), Baseline: row.Baseline}
	if row.Baseline == atRest {
		subject.Baseline = row.Label() + atRest
	}
	b.rates.Add(subject, row.PerSecond)
	b.lastRows[subject] = row
}

// rows sums up all rounds, in a row for each table and operation.
func (b *tableBenchmark) rows() (rows []TableRow) {
	for i, figure := range b.rates.Figures() {
		row, ok := b.lastRows[b.rates.subjects[i]]
		if !ok {
			continue // a rate at rest serves only as a baseline
		}
		row.PerSecond, row.Slowest, row.Fastest = figure.Median, figure.Least, figure.Most
		row.Rounds, row.Ratio, row.SIMD = figure.Rounds, figure.Ratio, simd.InUse().String()
		if figure.Baseline == "" {
			row.Baseline = ""
		}
		if row.Op == "build" {
			row.Seconds = float64(row.Keys) / row.PerSecond
		}
		rows = append(rows, row)
	}
	// Lookups matter most, so the builds move to the end.
	builds := slices.IndexFunc(rows, func(row TableRow) bool { return row.Op != "build" })
	return append(rows[builds:], rows[:builds]...)
}

// build times filling the table with the dataset.
func (b *tableBenchmark) build(t table, row *TableRow) (err error) {
	runtime.GC()
	row.PerSecond, err = perSecond(row.Keys, func() error { return t.build(b.uniform.keys, b.uniform.values) })
	return err
}

// lookup times uniform lookups of known keys. For the Bloom forwarder (bloomTable), which has false positives, it also
// counts the wrong answers.
func (b *tableBenchmark) lookup(t table, row *TableRow) (err error) {
	row.PerSecond, err = b.uniform.timeLookups(t, 0)
	if _, isBloom := t.(*bloomTable); isBloom {
		row.Misrouted = float64(b.uniform.countWrong(t, 0, row.Keys, b.uniform.answers)) / float64(row.Keys)
	}
	return err
}

// lookupZipf times lookups that favour a few keys. It leaves out the Bloom forwarder,
// which would fail the check if it misrouted just one of the favoured keys.
func (b *tableBenchmark) lookupZipf(t table, row *TableRow) (err error) {
	if _, isBloom := t.(*bloomTable); !isBloom {
		row.PerSecond, err = b.zipf.timeLookups(t, 0)
	}
	return err
}

// lookupUnknown times lookups of keys that the table does not have, if the table is an engine of the GPT (the table
// that finds a packet's node) with a filter for such keys.
func (b *tableBenchmark) lookupUnknown(t table, row *TableRow) (err error) {
	engine, isEngine := t.(*engineTable)
	if !isEngine || row.FilterBits <= 0 {
		return nil
	}
	unknown := make([]keyhash.Key, min(maxLookups, 16*row.Keys))
	for i := range unknown {
		unknown[i] = randomKey()
	}
	row.PerSecond, err = perSecond(len(unknown), func() error {
		row.Filtered = float64(engine.countFiltered(unknown)) / float64(len(unknown))
		return nil
	})
	return err
}

// lookupDuringUpdates times lookups twice: at rest, and while a second core makes updates at even intervals.
// The updates go to a sixteenth of the keys, which lie all over the table. The lookups are of the
// other keys, whose answers are known. The Bloom forwarder and DPDK's tables are left out.
func (b *tableBenchmark) lookupDuringUpdates(t table, row *TableRow) error {
	data, changing := b.uniform, min(row.Keys/16, maxUpdates)
	if row.Table == "bloom" || !slices.Contains(TableNames, row.Table) || changing == 0 {
		return nil
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	restingRate, restingErr := data.timeLookups(t, changing)
	b.rates.Add(Subject{What: "lookup_updating", Who: row.Label() + atRest}, restingRate)

	var stop atomic.Bool
	current := slices.Clone(data.answers[:changing]) // the changing keys' values
	started, stopped := make(chan struct{}), make(chan error)
	go func() {
		close(started)
		var err error
		for begun, updates := time.Now(), 0; !stop.Load() && err == nil; {
			if updates <= int(time.Since(begun)*updatesPerSecond/time.Second) {
				i := rand.IntN(changing)
				current[i] ^= 1
				err = t.update(data.lookupKeys[i:i+1], current[i:])
				updates++
			}
		}
		stopped <- err
	}()
	<-started
	rate, lookupErr := data.timeLookups(t, changing)
	stop.Store(true)
	updateErr := <-stopped
	row.PerSecond, row.Baseline = rate, atRest

	checkErr := data.check(t, 0, changing, current)
	restoreErr := t.update(data.lookupKeys[:changing], data.answers)
	return cmp.Or(restingErr, lookupErr, updateErr, checkErr, restoreErr)
}

// update times changing the values of known keys.
func (b *tableBenchmark) update(t table, row *TableRow) error {
	return b.updateTo(b.uniform.updated, t, row)
}

// updateCold times changing the values back, without an engine's prefetching. For other tables it is the same as update.
func (b *tableBenchmark) updateCold(t table, row *TableRow) error {
	if engine, isEngine := t.(*engineTable); isEngine {
		engine.lookahead = 0
		defer func() { engine.lookahead = gpt.Lookahead }()
	}
	return b.updateTo(b.uniform.answers, t, row)
}

// updateTo times setting up to maxUpdates keys to values, which are in the order of lookup. Then it checks every key.
func (b *tableBenchmark) updateTo(values []uint8, t table, row *TableRow) error {
	count := min(row.Keys, maxUpdates)
	err := timeChanges(t, row, count, func() error { return t.update(b.uniform.lookupKeys[:count], values) })
	return cmp.Or(err, b.uniform.check(t, 0, row.Keys, values))
}

// churn times a deletion, an insertion and a change of value, over and over, as in Ludo Hashing (Shi and Qian, 2020).
// It applies only to engines.
func (b *tableBenchmark) churn(t table, row *TableRow) error {
	engine, isEngine := t.(*engineTable)
	each := min(row.Keys/2, maxUpdates) // the number of changes of each kind
	if !isEngine || each == 0 {
		return nil
	}
	before := b.uniform
	after := &dataset{lookupKeys: slices.Clone(before.lookupKeys), answers: slices.Clone(before.answers), results: before.results}
	keys, values := make([]keyhash.Key, 0, 3*each), make([]uint8, 0, 3*each)
	for i := range each {
		after.lookupKeys[i] = randomKey()
		after.answers[each+i] ^= 1
		keys = append(keys, before.lookupKeys[i], after.lookupKeys[i], before.lookupKeys[each+i])
		values = append(values, 0, after.answers[i], after.answers[each+i])
	}
	isDeletion := func(i int) bool { return i%3 == 0 }
	err := timeChanges(t, row, len(keys), func() error { return engine.change(keys, values, isDeletion) })
	return cmp.Or(err, after.check(t, 0, row.Keys, after.answers))
}

// timeChanges times change, which makes count changes to t. It sets the row's rate and, for an engine, the mean size of
// a delta, the message that carries one change to the nodes.
func timeChanges(t table, row *TableRow, count int, change func() error) (err error) {
	engine, isEngine := t.(*engineTable)
	if isEngine {
		engine.deltaBytes = 0
	}
	row.PerSecond, err = perSecond(count, change)
	if isEngine {
		row.DeltaBytes = float64(engine.deltaBytes) / float64(count)
	}
	return err
}
