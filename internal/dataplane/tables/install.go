package tables

import (
	"slices"
	"time"

	"github.com/bricks/bricks/internal/base/rowindex"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// This file adds, changes and removes sessions. A session has one FIB entry for each of its keys (TEIDs and UE
// addresses), and an index, which those entries carry in their Meter field. Exported methods take the mutex, and the
// others need it held.

// passOnFor is how long a moved session's old node passes late packets on to the new node. Such packets come from nodes
// that had not yet heard of the move.
const passOnFor = 2 * time.Second

// movedSession records when a version of a session moved to another node, so that Expire can remove it.
type movedSession struct {
	id, version uint64
	at          time.Time
}

// Reserve makes room for about so many sessions in all, so that the tables need not grow in steps.
func (t *Tables) Reserve(sessions int) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	sessions = min(sessions, MaxSessions)
	t.sessions.byID.Reserve(sessions)
	t.FIB.Reserve(2 * sessions) // an address and a TEID
}

// Prefetch loads into the CPU's cache what is needed to install a few sessions and their keys.
func (t *Tables) Prefetch(ids []uint64, keys []keyhash.Hash) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for _, id := range ids {
		t.sessions.byID.Prefetch(rowindex.Hash(id))
	}
	t.FIB.Prefetch(keys)
}

// Install adds a session or replaces its rules. A session keeps its usage counters when its rules change.
// The rules are decoded only if this version is not installed already.
func (t *Tables) Install(stored link.Session) error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	state, index := t.sessions.find(stored.ID)
	if state != nil && !state.moved && state.version == stored.Version {
		state.lastMark = t.marks
		t.recheckBuffer(index) // a move may just have ended
		return nil
	}
	rules, err := t.compile(stored.Rules)
	if err != nil {
		return err
	}
	// If the ID belonged to an API session and now to a PFCP session, or the reverse, the session is a new one.
	if isPFCP := rules.Pfcp != nil; state == nil || state.isPFCP != isPFCP {
		t.remove(state, index)
		state, index, err = t.sessions.add(stored.ID)
		if err != nil {
			return err
		}
		state.isPFCP = isPFCP
		t.usage.reset(index, isPFCP)
	} else if !state.moved {
		t.bySlot[state.slot]--
	}
	state.version, state.slot, state.lastMark, state.moved = stored.Version, stored.Slot, t.marks, false
	t.bySlot[state.slot]++

	matches := t.compiler.Matches
	delete(t.flushing, stored.ID)
	if state.isPFCP {
		t.setProgram(stored.ID, index, rules.Pfcp)
		if flushed := t.finishFlush(index); !flushed {
			// New packets must not overtake the buffered ones, so every packet is matched against the PDRs until the
			// buffer has been flushed.
			t.flushing[stored.ID] = slices.Clone(matches)
			for i := range matches {
				matches[i].Entry.Action = session.Classify
			}
		}
		t.measureByNewRules(index, rules, stored.Totals)
	}
	t.setEntries(index, matches)
	return nil
}

// compile decodes a session's stored rules, and leaves their FIB entries and compiled PDRs in t.compiler.
func (t *Tables) compile(stored []byte) (*session.Session, error) {
	rules, err := t.decoder.Decode(stored)
	if err != nil {
		return nil, err
	}
	return rules, t.compiler.Compile(rules, &t.Hasher)
}

// setEntries replaces a session's FIB entries. It adds the new keys before it removes the old, so that no packet misses.
func (t *Tables) setEntries(index uint32, matches []session.Match) {
	for _, match := range matches {
		key := t.Hasher.Sum(match.Key)
		if other, taken := t.FIB.Lookup(key); taken && other.Meter != index && other.Action != session.PassOn {
			t.displaced[key] = other
		}
		t.FIB.Set(key, t.bind(index, match.Entry))
	}
	for key := range t.sessions.keys(index) {
		if !slices.ContainsFunc(matches, func(match session.Match) bool { return match.Key == key }) {
			t.removeEntry(index, t.Hasher.Sum(key))
		}
	}
	t.sessions.setKeys(index, matches)
}

// bind returns a compiled entry with the session's index and slot (failover group) filled in.
func (t *Tables) bind(index uint32, entry session.Entry) session.Entry {
	entry.Meter, entry.Slot = index, t.sessions.Items[index].slot
	return entry
}

// replaceEntry changes the FIB entry of one of a session's keys, unless another session has taken the key.
func (t *Tables) replaceEntry(index uint32, key keyhash.Hash, entry session.Entry) {
	if current, found := t.FIB.Lookup(key); found && current.Meter == index {
		t.FIB.Set(key, t.bind(index, entry))
	}
}

// removeEntry gives up one of a session's keys. If the session had taken the key from another session, that session's
// entry is restored.
func (t *Tables) removeEntry(index uint32, key keyhash.Hash) {
	displaced, isDisplaced := t.displaced[key]
	if isDisplaced && displaced.Meter == index {
		delete(t.displaced, key)
		isDisplaced = false
	}
	if entry, found := t.FIB.Lookup(key); !found || entry.Meter != index {
		return
	}
	if isDisplaced {
		t.FIB.Set(key, displaced)
		delete(t.displaced, key)
	} else {
		t.FIB.Delete(key)
	}
}

// Remove takes a session out of the tables, if it is there.
func (t *Tables) Remove(id uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.remove(t.sessions.find(id))
}

// remove takes a session out of the tables. For a PFCP session or one that has moved away, it keeps the last usage for
// TakeUsage. It does nothing if state is nil.
func (t *Tables) remove(state *sessionState, index uint32) {
	if state == nil {
		return
	}
	for key := range t.sessions.keys(index) {
		t.removeEntry(index, t.Hasher.Sum(key))
	}
	if !state.moved {
		t.bySlot[state.slot]--
	}
	if state.isCheckpointed() {
		t.collect(index)
	}
	t.removeProgram(index)
	delete(t.flushing, state.id)
	t.sessions.remove(index)
}

// PassOn makes a session's FIB entries point to the slot that the session has moved to, until Expire removes them.
func (t *Tables) PassOn(id uint64, slot uint8, now time.Time) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	state, index := t.sessions.find(id)
	if state == nil || state.moved {
		return
	}
	t.bySlot[state.slot]--
	state.slot, state.moved = slot, true
	for key := range t.sessions.keys(index) {
		t.replaceEntry(index, t.Hasher.Sum(key), session.Entry{Action: session.PassOn})
	}
	delete(t.flushing, id)
	t.recheckBuffer(index)
	if state.isPFCP { // the new node checks its URRs from now on
		t.usage.pfcp.Items[index].alarm = noAlarm
	}
	t.moved = append(t.moved, movedSession{id, state.version, now})
}

// Expire completes buffer flushes and moves, and must be called often. A session whose buffered
// packets have left gets its own FIB entries back, and one that moved away long enough ago is removed.
func (t *Tables) Expire(now time.Time) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for id, matches := range t.flushing {
		_, index := t.sessions.find(id)
		if flushed := t.finishFlush(index); !flushed {
			continue
		}
		for _, match := range matches {
			t.replaceEntry(index, t.Hasher.Sum(match.Key), match.Entry)
		}
		delete(t.flushing, id)
	}
	for ; len(t.moved) > 0 && now.Sub(t.moved[0].at) > passOnFor; t.moved = t.moved[1:] {
		if state, index := t.sessions.find(t.moved[0].id); state != nil && state.moved && state.version == t.moved[0].version {
			t.remove(state, index)
		}
	}
}
