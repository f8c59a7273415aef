package dataplane

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

const (
	// MaxSessions is how many sessions one node can hold. Only address space is
	// set aside for them; memory follows use.
	MaxSessions = 1 << 25

	// restingMeters is how many other sessions go before a meter is used again:
	// a worker may still be counting a packet of its last session.
	restingMeters = 4096

	// passOnFor is how long a moved session's old node passes stragglers on.
	passOnFor = 2 * time.Second
)

// Tables is what workers look packets up in. Its methods are for the control
// plane, and are safe for concurrent use.
type Tables struct {
	hasher   keyhash.Hasher
	gpt      gpt.Table
	fib      *partialfib.Table[session.Entry]
	programs programs
	ledger   *ledger
	queues   queues
	// routeLengths has a bit for each length that some route has had, by family.
	routeLengths [2]atomic.Uint64

	mutex    sync.Mutex
	sessions map[uint64]installed
	bySlot   [failover.MaxSlots]int
	clock    uint64 // counts installs; see Mark
	unused   uint32 // the first meter that was never used
	resting  []uint32
	leaving  []departure
	// displaced keeps an entry whose key another session took. Shards publish
	// independently, so the two may arrive in either order, and the one that
	// stays is whichever is not removed.
	displaced map[keyhash.Hash]session.Entry
	// draining keeps the entries of a session until its buffered packets have left.
	draining map[uint64][]session.Match
	tunnels  tunnels
	compiler session.Compiler
}

// Identity says which session, in which state, is being installed.
type Identity struct {
	ID, Version uint64
	Slot        uint8
	// Totals fills in the session's usage, as far as it is durable. It may be nil.
	Totals func(counters []uint64)
}

type installed struct {
	keys    []keyhash.Hash
	version uint64
	touched uint64
	meter   uint32
	slot    uint8
	leaving bool
}

type departure struct {
	id, touched uint64
	at          time.Time
}

// NewTables returns an empty FIB beside the given GPT.
func NewTables(hasher keyhash.Hasher, table gpt.Table) (*Tables, error) {
	fib, err := partialfib.New[session.Entry](0)
	if err != nil {
		return nil, err
	}
	return &Tables{
		hasher:    hasher,
		gpt:       table,
		fib:       fib,
		ledger:    newLedger(),
		tunnels:   newTunnels(),
		queues:    queues{woken: make(chan *queue, maxWoken)},
		sessions:  map[uint64]installed{},
		displaced: map[keyhash.Hash]session.Entry{},
		draining:  map[uint64][]session.Match{},
	}, nil
}

// Install adds a session or replaces its rules. Its usage carries on. The rules
// are asked for only if this version is not installed already.
func (t *Tables) Install(who Identity, rules func() (*session.Session, error)) error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.clock++
	old, known := t.sessions[who.ID]
	if known && !old.leaving && old.version == who.Version {
		old.touched = t.clock
		t.sessions[who.ID] = old
		t.wake(old.meter) // a move may just have ended
		return nil
	}
	s, err := t.compile(rules)
	if err != nil {
		return err
	}
	matches := t.compiler.Matches
	next := installed{keys: make([]keyhash.Hash, len(matches)), version: who.Version, touched: t.clock, meter: old.meter, slot: who.Slot}
	if !known {
		if next.meter, err = t.allocateMeter(who.ID); err != nil {
			return err
		}
	}
	if delete(t.draining, who.ID); s.Control != nil && t.setProgram(who.ID, next.meter, s.Control) {
		t.draining[who.ID] = slices.Clone(matches)
		for i := range matches {
			matches[i].Entry.Action = session.Classify
		}
	}
	t.openBook(who, next.meter, s)
	for i, match := range matches {
		key := t.hasher.Sum(match.Key)
		if other, taken := t.fib.Lookup(key); taken && other.Meter != next.meter && other.Action != session.PassOn {
			t.displaced[key] = other
		}
		next.keys[i] = key
		t.fib.Set(key, next.complete(match.Entry))
	}
	for _, key := range old.keys {
		if !slices.Contains(next.keys, key) {
			t.release(key, old.meter)
		}
	}
	if known && !old.leaving {
		t.bySlot[old.slot]--
	}
	t.bySlot[next.slot]++
	t.sessions[who.ID] = next
	return nil
}

func (s installed) complete(entry session.Entry) session.Entry {
	entry.Meter, entry.Slot = s.meter, s.slot
	return entry
}

// replace changes the entry of a key, unless another session has taken it.
func (t *Tables) replace(s installed, key keyhash.Hash, entry session.Entry) {
	if current, found := t.fib.Lookup(key); found && current.Meter == s.meter {
		t.fib.Set(key, s.complete(entry))
	}
}

func (t *Tables) compile(rules func() (*session.Session, error)) (*session.Session, error) {
	s, err := rules()
	if err != nil {
		return nil, err
	}
	return s, t.compiler.Compile(s, &t.hasher)
}

func (t *Tables) allocateMeter(id uint64) (index uint32, err error) {
	switch full := t.unused == MaxSessions; {
	case len(t.resting) > restingMeters || full && len(t.resting) > 0:
		index, t.resting = t.resting[0], t.resting[1:]
		t.ledger.reset(index)
	case full:
		return 0, fmt.Errorf("this node holds its limit of %d sessions", MaxSessions)
	default:
		index, t.unused = t.unused, t.unused+1
	}
	t.ledger.books.Items[index] = book{id: id, open: true, alarm: session.Alarm{Activity: session.Never, At: session.Never}}
	return index, nil
}

// release gives up one key of the session that owns meter.
func (t *Tables) release(key keyhash.Hash, meter uint32) {
	waiting, isWaiting := t.displaced[key]
	if isWaiting && waiting.Meter == meter {
		delete(t.displaced, key)
		isWaiting = false
	}
	if entry, found := t.fib.Lookup(key); !found || entry.Meter != meter {
		return
	}
	if isWaiting {
		t.fib.Set(key, waiting)
		delete(t.displaced, key)
	} else {
		t.fib.Delete(key)
	}
}

// Remove takes a session out, if it is there.
func (t *Tables) Remove(id uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.remove(id)
}

func (t *Tables) remove(id uint64) {
	s, known := t.sessions[id]
	if !known {
		return
	}
	for _, key := range s.keys {
		t.release(key, s.meter)
	}
	if !s.leaving {
		t.bySlot[s.slot]--
	}
	t.closeBook(s)
	t.removeProgram(s.meter)
	t.resting = append(t.resting, s.meter)
	delete(t.draining, id)
	delete(t.sessions, id)
}

// PassOn makes a session's entries point to the slot that it has moved to,
// until Expire removes them.
func (t *Tables) PassOn(id uint64, slot uint8, now time.Time) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	s, known := t.sessions[id]
	if !known || s.leaving {
		return
	}
	t.bySlot[s.slot]--
	s.slot, s.leaving = slot, true
	for _, key := range s.keys {
		t.replace(s, key, session.Entry{Action: session.PassOn})
	}
	delete(t.draining, id)
	t.wake(s.meter)
	t.ledger.books.Items[s.meter].leave()
	t.sessions[id] = s
	t.leaving = append(t.leaving, departure{id, s.touched, now})
}

// Expire removes the sessions that have been passed on for long enough, and gives
// those whose buffered packets have left their entries.
func (t *Tables) Expire(now time.Time) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for id, matches := range t.draining {
		if s := t.sessions[id]; t.finishDraining(s.meter) {
			for i, match := range matches {
				t.replace(s, s.keys[i], match.Entry)
			}
			delete(t.draining, id)
		}
	}
	for ; len(t.leaving) > 0 && now.Sub(t.leaving[0].at) > passOnFor; t.leaving = t.leaving[1:] {
		if d := t.leaving[0]; t.sessions[d.id].touched == d.touched {
			t.remove(d.id)
		}
	}
}

// Mark starts a fresh copy or an audit, which Untouched concludes.
func (t *Tables) Mark() uint64 {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.clock
}

// Untouched lists the sessions within scope that have been neither installed
// nor compared since mark.
func (t *Tables) Untouched(mark uint64, scope func(id uint64) bool) (ids []uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for id, s := range t.sessions {
		if s.touched <= mark && !s.leaving && scope(id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// Compare returns how the FIB differs from a session's rules, or nil.
func (t *Tables) Compare(who Identity, rules func() (*session.Session, error)) error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	s, known := t.sessions[who.ID]
	if !known || s.leaving {
		return errors.New("it is missing from the FIB")
	}
	t.clock++
	s.touched = t.clock
	t.sessions[who.ID] = s
	if _, err := t.compile(rules); err != nil {
		return err
	}
	for _, match := range t.compiler.Matches {
		if t.draining[who.ID] != nil {
			match.Entry.Action = session.Classify
		}
		if entry, _ := t.fib.Lookup(t.hasher.Sum(match.Key)); entry != s.complete(match.Entry) {
			return fmt.Errorf("the FIB entry of its %s differs", session.Describe(match.Key))
		}
	}
	if s.version != who.Version || s.slot != who.Slot {
		return fmt.Errorf("the FIB has version %d in slot %d, not version %d in slot %d", s.version, s.slot, who.Version, who.Slot)
	}
	return nil
}

// Size is how much the tables hold.
type Size struct {
	SessionsBySlot                 [failover.MaxSlots]int
	FIBEntries, FIBBytes, GPTBytes int
	BufferedBytes                  int
}

// Size is how much the tables hold.
func (t *Tables) Size() Size {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return Size{t.bySlot, t.fib.Len(), t.fib.Bytes(), t.gpt.Bytes(), int(t.queues.bytes.Load())}
}
