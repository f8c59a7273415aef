package engines

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/keyhash"
)

// Table is a [gpt.Table] in which each segment uses the engine that made its latest image.
// The engine can therefore be changed while the table is read, a segment at a time.
type Table struct {
	current atomic.Pointer[lineup]
	writer  sync.Mutex // serialises Apply
}

// assignment says which engine's table serves each segment. It is immutable, and Apply replaces
// it whole. A segment that moves to another engine stays as it was in its old table, for
// lookups that are still under way, until no segment uses that table.
type lineup struct {
	formats []gpt.Format // by segment
	tables  []gpt.Table  // by segment; segments of the same format share one table
	mixed   bool         // whether the formats differ
}

// NewTable returns a table in which every key has the value 0.
func NewTable(segments int) (*Table, error) {
	first, err := setsep.NewTable(segments)
	if err != nil {
		return nil, err
	}
	t := &Table{}
	t.current.Store(&lineup{
		formats: slices.Repeat([]gpt.Format{gpt.SetSep}, segments),
		tables:  slices.Repeat([]gpt.Table{first}, segments),
	})
	return t, nil
}

// Apply implements [gpt.Table].
func (t *Table) Apply(segment int, update []byte) error {
	t.writer.Lock()
	defer t.writer.Unlock()
	l := t.current.Load()
	if segment < 0 || segment >= len(l.tables) {
		return fmt.Errorf("an update for segment %d of %d", segment, len(l.tables))
	}
	if len(update) == 0 || gpt.Format(update[0]) == l.formats[segment] {
		return l.tables[segment].Apply(segment, update)
	}
	format := gpt.Format(update[0])
	if !gpt.IsImage(update) {
		return fmt.Errorf("a segment of format %d got an update of format %d that is no image", l.formats[segment], format)
	}
	table, err := l.tableFor(format)
	if err == nil {
		err = table.Apply(segment, update)
	}
	if err != nil {
		return err
	}
	next := &lineup{formats: slices.Clone(l.formats), tables: slices.Clone(l.tables)}
	next.formats[segment], next.tables[segment] = format, table
	next.mixed = slices.Min(next.formats) != slices.Max(next.formats)
	t.current.Store(next)
	return nil
}

// tableFor returns the table that serves segments of this format, or a new one if no segment has the format.
func (l *lineup) tableFor(format gpt.Format) (gpt.Table, error) {
	if i := slices.Index(l.formats, format); i >= 0 {
		return l.tables[i], nil
	}
	if engine, err := Named(names[format], 0); err == nil {
		return engine.NewTable(len(l.tables))
	}
	return nil, fmt.Errorf("an update has format %d, which this version does not know", format)
}

// Lookup implements [gpt.Table].
func (t *Table) Lookup(hash keyhash.Hash) gpt.Value {
	tables := t.current.Load().tables
	return tables[hash.Part(len(tables))].Lookup(hash)
}

// LookupBatch implements [gpt.Table]. While the segments' engines differ, it looks up one key at a time.
func (t *Table) LookupBatch(hashes []keyhash.Hash, values []gpt.Value) {
	l := t.current.Load()
	if !l.mixed {
		l.tables[0].LookupBatch(hashes, values)
		return
	}
	for i, hash := range hashes {
		values[i] = l.tables[hash.Part(len(l.tables))].Lookup(hash)
	}
}

// Engines returns the names of the engines that the segments use now.
func (t *Table) Engines() (list []string) {
	for _, format := range slices.Compact(slices.Sorted(slices.Values(t.current.Load().formats))) {
		list = append(list, names[format])
	}
	return list
}

// Digest implements [gpt.Table].
func (t *Table) Digest(segment int) uint32 { return t.current.Load().tables[segment].Digest(segment) }

// Bytes implements [gpt.Table].
func (t *Table) Bytes() (total int) {
	l := t.current.Load()
	for i, format := range l.formats {
		if slices.Index(l.formats, format) == i {
			total += l.tables[i].Bytes()
		}
	}
	return total
}
