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

// Table is a global partition table ([gpt.Table]) that takes the updates of any engine, that is, any of its data
// structures. Each segment, a range of the key hashes, uses the engine that made its latest image, an update that
// replaces the whole segment. The engine can therefore be changed while the table is read, a segment at a time.
type Table struct {
	current atomic.Pointer[assignment]
	writer  sync.Mutex // serialises Apply
}

// assignment says which engine's table serves each segment. It is immutable, and Apply replaces
// it whole. A segment that moves to another engine stays as it was in its old table, for
// lookups that are still under way, until no segment uses that table.
type assignment struct {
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
	t.current.Store(&assignment{
		formats: slices.Repeat([]gpt.Format{gpt.SetSep}, segments),
		tables:  slices.Repeat([]gpt.Table{first}, segments),
	})
	return t, nil
}

// Apply implements [gpt.Table].
func (t *Table) Apply(segment int, update []byte) error {
	t.writer.Lock()
	defer t.writer.Unlock()
	a := t.current.Load()
	if segment < 0 || segment >= len(a.tables) {
		return fmt.Errorf("an update for segment %d of %d", segment, len(a.tables))
	}
	if len(update) == 0 || gpt.Format(update[0]) == a.formats[segment] {
		return a.tables[segment].Apply(segment, update)
	}
	format := gpt.Format(update[0])
	if !gpt.IsImage(update) {
		return fmt.Errorf("a segment of format %d got an update of format %d that is no image", a.formats[segment], format)
	}
	table, err := a.tableFor(format)
	if err == nil {
		err = table.Apply(segment, update)
	}
	if err != nil {
		return err
	}
	next := &assignment{formats: slices.Clone(a.formats), tables: slices.Clone(a.tables)}
	next.formats[segment], next.tables[segment] = format, table
	next.mixed = slices.Min(next.formats) != slices.Max(next.formats)
	t.current.Store(next)
	return nil
}

// tableFor returns the table that serves segments of this format, or a new one if no segment has the format.
func (a *assignment) tableFor(format gpt.Format) (gpt.Table, error) {
	if i := slices.Index(a.formats, format); i >= 0 {
		return a.tables[i], nil
	}
	if engine, err := Named(names[format], 0); err == nil {
		return engine.NewTable(len(a.tables))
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
	a := t.current.Load()
	if !a.mixed {
		a.tables[0].LookupBatch(hashes, values)
		return
	}
	for i, hash := range hashes {
		values[i] = a.tables[hash.Part(len(a.tables))].Lookup(hash)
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
	a := t.current.Load()
	for i, format := range a.formats {
		if slices.Index(a.formats, format) == i {
			total += a.tables[i].Bytes()
		}
	}
	return total
}
