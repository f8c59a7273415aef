package dataplane

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/rowindex"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

const (
	// MaxSessions is how many sessions one node can hold. Only address space is
	// set aside for them; memory follows use.
	MaxSessions = 1 << 25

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

	mutex   sync.Mutex
	books   books
	bySlot  [failover.MaxSlots]int
	marks   uint32 // counts the calls of Mark
	leaving []departure
	// displaced keeps an entry whose key another session took. Shards publish
	// independently, so the two may arrive in either order, and the one that
	// stays is whichever is not removed.
	displaced map[keyhash.Hash]session.Entry
	// draining keeps the entries of a session until its buffered packets have left.
	draining map[uint64][]session.Match
	tunnels  tunnels
	decoder  session.Decoder
	compiler session.Compiler
}

type departure struct {
	id, version uint64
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
		books:     newBooks(),
		displaced: map[keyhash.Hash]session.Entry{},
		draining:  map[uint64][]session.Match{},
	}, nil
}

// Reserve makes room for about so many sessions in all.
func (t *Tables) Reserve(sessions int) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	sessions = min(sessions, MaxSessions)
	t.books.byID.Reserve(sessions)
	t.fib.Reserve(2 * sessions) // an address and a TEID
}

// Prefetch readies the cache for a few sessions that are about to be installed, and their keys.
func (t *Tables) Prefetch(ids []uint64, keys []keyhash.Hash) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for _, id := range ids {
		t.books.byID.Prefetch(rowindex.Hash(id))
	}
	t.fib.Expect(keys)
}

// Install adds a session or replaces its rules. Its usage carries on. The rules
// are decoded only if this version is not installed already.
func (t *Tables) Install(who link.Session) error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	b, meter := t.books.find(who.ID)
	if b != nil && !b.leaving && b.version == who.Version {
		b.touched = t.marks
		t.wake(meter) // a move may just have ended
		return nil
	}
	s, err := t.compile(who.Rules)
	if err != nil {
		return err
	}
	if b == nil || b.controlled != (s.Pfcp != nil) { // the latter is another session with the same ID
		t.remove(b, meter)
		if b, meter, err = t.books.open(who.ID); err != nil {
			return err
		}
		b.controlled = s.Pfcp != nil
		t.ledger.reset(b, meter)
	} else if !b.leaving {
		t.bySlot[b.slot]--
	}
	b.version, b.slot, b.touched, b.leaving = who.Version, who.Slot, t.marks, false
	t.bySlot[b.slot]++

	matches := t.compiler.Matches
	if delete(t.draining, who.ID); b.controlled {
		if t.setProgram(who.ID, meter, s.Pfcp) {
			t.draining[who.ID] = slices.Clone(matches)
			for i := range matches {
				matches[i].Entry.Action = session.Classify
			}
		}
		t.renewWatch(who, meter, s)
	}
	t.setEntries(meter, matches)
	return nil
}

// setEntries adds the new keys before it takes out the old.
func (t *Tables) setEntries(meter uint32, matches []session.Match) {
	for _, match := range matches {
		key := t.hasher.Sum(match.Key)
		if other, taken := t.fib.Lookup(key); taken && other.Meter != meter && other.Action != session.PassOn {
			t.displaced[key] = other
		}
		t.fib.Set(key, t.complete(meter, match.Entry))
	}
	for key := range t.books.keysOf(meter) {
		if !slices.ContainsFunc(matches, func(match session.Match) bool { return match.Key == key }) {
			t.release(t.hasher.Sum(key), meter)
		}
	}
	t.books.setKeys(meter, matches)
}

func (t *Tables) complete(meter uint32, entry session.Entry) session.Entry {
	entry.Meter, entry.Slot = meter, t.books.Items[meter].slot
	return entry
}

// replace changes the entry of a key, unless another session has taken it.
func (t *Tables) replace(meter uint32, key keyhash.Hash, entry session.Entry) {
	if current, found := t.fib.Lookup(key); found && current.Meter == meter {
		t.fib.Set(key, t.complete(meter, entry))
	}
}

func (t *Tables) compile(stored []byte) (*session.Session, error) {
	s, err := t.decoder.Decode(stored)
	if err != nil {
		return nil, err
	}
	return s, t.compiler.Compile(s, &t.hasher)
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
	t.remove(t.books.find(id))
}

func (t *Tables) remove(b *book, meter uint32) {
	if b == nil {
		return
	}
	for key := range t.books.keysOf(meter) {
		t.release(t.hasher.Sum(key), meter)
	}
	if !b.leaving {
		t.bySlot[b.slot]--
	}
	if b.kept() {
		t.collect(meter)
	}
	t.removeProgram(meter)
	delete(t.draining, b.id)
	t.books.close(meter)
}

// PassOn makes a session's entries point to the slot that it has moved to,
// until Expire removes them.
func (t *Tables) PassOn(id uint64, slot uint8, now time.Time) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	b, meter := t.books.find(id)
	if b == nil || b.leaving {
		return
	}
	t.bySlot[b.slot]--
	b.slot, b.leaving = slot, true
	for key := range t.books.keysOf(meter) {
		t.replace(meter, t.hasher.Sum(key), session.Entry{Action: session.PassOn})
	}
	delete(t.draining, id)
	t.wake(meter)
	if b.controlled { // another node reviews it from now on
		t.ledger.watches.Items[meter].alarm = noAlarm
	}
	t.leaving = append(t.leaving, departure{id, b.version, now})
}

// Expire removes the sessions that have been passed on for long enough, and gives
// those whose buffered packets have left their entries.
func (t *Tables) Expire(now time.Time) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for id, matches := range t.draining {
		if _, meter := t.books.find(id); t.finishDraining(meter) {
			for _, match := range matches {
				t.replace(meter, t.hasher.Sum(match.Key), match.Entry)
			}
			delete(t.draining, id)
		}
	}
	for ; len(t.leaving) > 0 && now.Sub(t.leaving[0].at) > passOnFor; t.leaving = t.leaving[1:] {
		if b, meter := t.books.find(t.leaving[0].id); b != nil && b.leaving && b.version == t.leaving[0].version {
			t.remove(b, meter)
		}
	}
}

// Mark starts a fresh copy or an audit, which Untouched concludes.
func (t *Tables) Mark() uint64 {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.marks++
	return uint64(t.marks)
}

// ListUntouched lists the sessions that have been neither installed nor compared since
// mark. Each call looks at scanChunk meters, so that installs do not wait for all.
func (t *Tables) ListUntouched(mark uint64, from uint32) link.Untouched {
	runtime.Gosched() // lets an install that waited for the previous call take the mutex
	t.mutex.Lock()
	defer t.mutex.Unlock()
	next := min(from+scanChunk, t.books.unused)
	part := link.Untouched{Next: next, Done: next == t.books.unused}
	for meter := from; meter < next; meter++ {
		if b := &t.books.Items[meter]; b.open && !b.leaving && uint64(b.touched) < mark {
			part.IDs = append(part.IDs, b.id)
		}
	}
	return part
}

// Compare returns how the FIB differs from a session's rules, or nil.
func (t *Tables) Compare(who link.Session) error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	b, meter := t.books.find(who.ID)
	if b == nil || b.leaving {
		return errors.New("it is missing from the FIB")
	}
	b.touched = t.marks
	if _, err := t.compile(who.Rules); err != nil {
		return err
	}
	for _, match := range t.compiler.Matches {
		if t.draining[who.ID] != nil {
			match.Entry.Action = session.Classify
		}
		if entry, _ := t.fib.Lookup(t.hasher.Sum(match.Key)); entry != t.complete(meter, match.Entry) {
			return fmt.Errorf("the FIB entry of its %s differs", session.Describe(match.Key))
		}
	}
	if b.version != who.Version || b.slot != who.Slot {
		return fmt.Errorf("the FIB has version %d in slot %d, not version %d in slot %d", b.version, b.slot, who.Version, who.Slot)
	}
	return nil
}

// Probe returns the GPT's slot for a key, and the ID of the session that has it in the FIB, or 0.
func (t *Tables) Probe(key keyhash.Key) (slot gpt.Value, id uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	hash := t.hasher.Sum(key)
	if entry, found := t.fib.Lookup(hash); found {
		id = t.books.Items[entry.Meter].id
	}
	return t.gpt.Lookup(hash), id
}

// Size is how much the tables hold.
func (t *Tables) Size() link.Size {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return link.Size{
		SessionsBySlot: t.bySlot, FIBEntries: t.fib.Len(), FIBBytes: t.fib.Bytes(), GPTBytes: t.gpt.Bytes(),
		BufferedBytes: int(t.queues.bytes.Load()),
	}
}
