package balancer

import (
	"fmt"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/keyhash"
)

// Table picks the back ends of one service (a load-balanced address), as in Concury (Shi et al., 2019). An Othello, a
// compact hash table that stores no keys, maps a state (a UE or a connection) to a code. An array maps the code
// to a back end. A Table never changes.
//
// Concury fills the Othello's free cells at random, which spreads unknown states nearly
// evenly. Here the code is mixed with bits of the hash that the Othello does not
// use, which spreads them evenly whatever is in the cells.
type Table struct {
	revision uint64 // of the pool that the table was built for
	othello  gpt.Table
	codes    *[codeCount]uint8 // each code's position in backends
	backends *[link.MaxBackends]backend
	// Images are the Othello's segments (its parts), encoded. They are kept for the nodes that have yet to fetch them.
	Images [][]byte
}

// mixCode XORs a code with bits of the state's hash. Mixing twice gives the code back.
func mixCode(code gpt.Value, hash keyhash.Hash) gpt.Value {
	return (code ^ gpt.Value(hash.Hi)) % codeCount
}

// Pick returns a state's back end, as an index into Service.Backends of the table's revision.
func (t *Table) Pick(hash keyhash.Hash) uint8 { return t.codes[mixCode(t.othello.Lookup(hash), hash)] }

// PickBatch is Pick for many states, whose cache misses then overlap. Both scratch and picks
// must be at least as long as hashes.
func (t *Table) PickBatch(hashes []keyhash.Hash, scratch []gpt.Value, picks []uint8) {
	t.othello.LookupBatch(hashes, scratch)
	scratch, picks = scratch[:len(hashes)], picks[:len(hashes)]
	for i, codes := 0, t.codes[:]; i < len(hashes); i++ {
		picks[i] = codes[mixCode(scratch[i], hashes[i])]
	}
}

// Bytes returns the size of the memory that lookups read.
func (t *Table) Bytes() int { return t.othello.Bytes() + len(t.codes) }

// pickBackend is Pick, but returns the back end itself.
func (t *Table) pickBackend(hash keyhash.Hash) backend { return t.backends[t.Pick(hash)] }

// restrictedTo returns a copy of the table for use by a later pool. Back ends that the pool no
// longer has become the zero backend.
func (t *Table) restrictedTo(p *Pool) *Table {
	kept := &Table{revision: t.revision, othello: t.othello, codes: t.codes, backends: new([link.MaxBackends]backend)}
	for i, b := range t.backends {
		kept.backends[i] = p.backendWithID(b.id)
	}
	return kept
}

// Table returns the table built for this revision, or nil if none is installed yet.
func (p *Pool) Table() *Table {
	if table := p.table.Load(); table != nil && table.revision == p.Revision {
		return table
	}
	return nil
}

// ExportTable builds a table from the states that the pool has now, and returns one image for each
// segment. It releases the mutex between segments, so a packet waits for one segment at most.
func (b *Balancer) ExportTable(p *Pool) (images [][]byte) {
	const cacheSize = 4 * link.MaxBackends // large enough that IDs seldom collide
	var cache [cacheSize]backend           // saves searching the pool for each state's back end
	codeOf := func(hash keyhash.Hash, s state) gpt.Value {
		cached := &cache[s.backend%cacheSize]
		if cached.id != s.backend {
			*cached = p.backendWithID(s.backend)
			cached.id = s.backend
		}
		if cached.address.IsZero() { // the back end has gone, so its states get the random codes of their hashes
			return 0
		}
		return mixCode(cached.firstCode, hash)
	}
	for segment := range othello.MapSegments {
		b.mutex.Lock()
		image, _ := p.states.Image(segment, codeBits, codeOf) // fails only for an invalid segment or width
		b.mutex.Unlock()
		images = append(images, image)
	}
	return images
}

// InstallTable gives the pool its table, from the images that ExportTable made for the same revision on any node.
func (p *Pool) InstallTable(images [][]byte) error {
	table, err := othello.Engine{}.NewTable(othello.MapSegments)
	if len(images) != othello.MapSegments {
		err = fmt.Errorf("%d images, want %d", len(images), othello.MapSegments)
	}
	for segment := 0; segment < len(images) && err == nil; segment++ {
		err = table.Apply(segment, images[segment])
	}
	if err != nil {
		return fmt.Errorf("the table of %v: %w", p.Address, err)
	}
	t := &Table{revision: p.Revision, othello: table, codes: &p.codes, backends: new([link.MaxBackends]backend), Images: images}
	copy(t.backends[:], p.backends)
	p.table.Store(t)
	return nil
}
