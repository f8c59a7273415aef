package balancer

import (
	"fmt"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/keyhash"
)

// Table is Concury's data plane for one service: an Othello that gives a state's
// code, and an array that gives the code's back end.
//
// The paper fills the free cells at random, which spreads unknown states nearly
// evenly. Here the code is mixed with bits of the hash that the Othello does not
// use, which spreads them evenly whatever is in the cells.
type Table struct {
	revision uint64
	othello  gpt.Table
	codes    *[codes]uint8
	backends *[MaxBackends]backend
	// Images are for the nodes that do not have it yet.
	Images [][]byte
}

func mixed(code gpt.Value, hash keyhash.Hash) gpt.Value { return (code ^ gpt.Value(hash.Hi)) % codes }

// Pick returns a state's back end, as an index into the spec's.
func (t *Table) Pick(hash keyhash.Hash) uint8 { return t.codes[mixed(t.othello.Lookup(hash), hash)] }

// PickBatch is Pick for many states, whose cache misses then overlap. It needs scratch as long as hashes.
func (t *Table) PickBatch(hashes []keyhash.Hash, scratch []gpt.Value, picks []uint8) {
	t.othello.LookupBatch(hashes, scratch)
	scratch, picks = scratch[:len(hashes)], picks[:len(hashes)]
	for i, codes := 0, t.codes[:]; i < len(hashes); i++ {
		picks[i] = codes[mixed(scratch[i], hashes[i])]
	}
}

// Bytes is the memory that lookups read.
func (t *Table) Bytes() int { return t.othello.Bytes() + len(t.codes) }

func (t *Table) pick(hash keyhash.Hash) backend { return t.backends[t.Pick(hash)] }

// within returns the table without the back ends that a later pool has lost.
func (t *Table) within(p *Pool) *Table {
	kept := &Table{revision: t.revision, othello: t.othello, codes: t.codes, backends: new([MaxBackends]backend)}
	for i, b := range t.backends {
		kept.backends[i] = p.withID(b.id)
	}
	return kept
}

// Table returns the pool's own, or nil if it has none yet.
func (p *Pool) Table() *Table {
	if table := p.table.Load(); table != nil && table.revision == p.Revision {
		return table
	}
	return nil
}

// Export makes the images of a table for the states that the pool has now. Packets
// that need the mutex wait for one segment at most.
func (b *Balancer) Export(p *Pool) (images [][]byte) {
	const spread = 4 * MaxBackends // so that IDs seldom share a place
	var recent [spread]backend
	codeOf := func(hash keyhash.Hash, s state) gpt.Value {
		known := &recent[s.backend%spread]
		if known.id != s.backend {
			*known = p.withID(s.backend)
			known.id = s.backend
		}
		if known.address.IsZero() { // it has gone, and this leaves its states the random codes of their hashes
			return 0
		}
		return mixed(known.firstCode, hash)
	}
	for segment := range othello.MapSegments {
		b.mutex.Lock()
		image, _ := p.states.Image(segment, codeBits, codeOf) // fails only for other arguments
		b.mutex.Unlock()
		images = append(images, image)
	}
	return images
}

// Install gives the pool its table, from what Export made of the same revision on any node.
func (p *Pool) Install(images [][]byte) error {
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
	t := &Table{revision: p.Revision, othello: table, codes: &p.codes, backends: new([MaxBackends]backend), Images: images}
	copy(t.backends[:], p.backends)
	p.table.Store(t)
	return nil
}
