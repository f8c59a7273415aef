package dataplane

import (
	"fmt"
	"iter"
	"runtime"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/rowindex"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

const (
	// restingMeters is how many other sessions go before a meter is used again:
	// a worker may still be counting a packet of its last session.
	restingMeters = 4096
	// scanChunk is how many books a scan reads at a time, while installs wait.
	scanChunk = 4096
)

// books has one for each session, under the number of its meter.
type books struct {
	*hugemem.Array[book]
	byID      *rowindex.Index
	otherKeys map[uint32][]keyhash.Key // those that have no place in their book
	unused    uint32                   // the first meter that was never used
	resting   []uint32
}

// book is the control plane's notes on one session.
type book struct {
	id, version   uint64
	address, teid uint32    // its usual two keys, or 0; see otherKeys
	seen          [2]uint64 // what has been collected of its meters, by way
	touched       uint32    // see Mark
	slot          uint8

	open, leaving bool
	// controlled says that an SMF controls the session, so it has a program and a watch.
	controlled bool
}

func newBooks() books {
	return books{Array: hugemem.New[book](MaxSessions), byID: rowindex.New(), otherKeys: map[uint32][]keyhash.Key{}}
}

// find returns a session's book, or nil.
func (bs *books) find(id uint64) (b *book, meter uint32) {
	for meter := range bs.byID.Rows(rowindex.Hash(id)) {
		if b := &bs.Items[meter]; b.id == id {
			return b, meter
		}
	}
	return nil, 0
}

func (bs *books) open(id uint64) (b *book, meter uint32, err error) {
	switch full := bs.unused == MaxSessions; {
	case len(bs.resting) > restingMeters || full && len(bs.resting) > 0:
		meter, bs.resting = bs.resting[0], bs.resting[1:]
	case full:
		return nil, 0, fmt.Errorf("this node holds its limit of %d sessions", MaxSessions)
	default:
		meter, bs.unused = bs.unused, bs.unused+1
	}
	bs.byID.Add(rowindex.Hash(id), meter)
	bs.Items[meter] = book{id: id, open: true}
	return &bs.Items[meter], meter, nil
}

func (bs *books) close(meter uint32) {
	bs.byID.Remove(rowindex.Hash(bs.Items[meter].id), meter)
	bs.Items[meter].open, bs.resting = false, append(bs.resting, meter)
	delete(bs.otherKeys, meter)
}

func addressKey(address uint32) keyhash.Key { return session.AddressKey(inet.Addr4(address)) }

func (bs *books) setKeys(meter uint32, matches []session.Match) {
	b := &bs.Items[meter]
	b.address, b.teid = 0, 0
	delete(bs.otherKeys, meter)
	for _, match := range matches {
		switch key, word := match.Key, uint32(match.Key.Lo); {
		case word != 0 && b.address == 0 && key == addressKey(word):
			b.address = word
		case word != 0 && b.teid == 0 && key == session.TunnelKey(word):
			b.teid = word
		default:
			bs.otherKeys[meter] = append(bs.otherKeys[meter], key)
		}
	}
}

func (bs *books) keysOf(meter uint32) iter.Seq[keyhash.Key] {
	return func(yield func(keyhash.Key) bool) {
		if b := &bs.Items[meter]; b.address != 0 && !yield(addressKey(b.address)) || b.teid != 0 && !yield(session.TunnelKey(b.teid)) {
			return
		}
		for _, key := range bs.otherKeys[meter] {
			if !yield(key) {
				return
			}
		}
	}
}

// scan yields the open books. It needs the mutex, and lets go of it now and then.
func (t *Tables) scan(yield func(uint32, *book) bool) {
	for meter := uint32(0); meter < t.books.unused; meter++ {
		if meter%scanChunk == scanChunk-1 {
			t.mutex.Unlock()
			runtime.Gosched() // which lets installs in
			t.mutex.Lock()
		}
		if b := &t.books.Items[meter]; b.open && !yield(meter, b) {
			return
		}
	}
}
