package tables

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// This file lets the control plane inspect the tables, and check them against the RIB, the cluster's durable store of
// sessions.

// Mark starts a mark-and-sweep pass over the sessions, and returns the pass's number. A full copy or an audit of the
// RIB begins with Mark, installs or compares every session, and ends with ListUntouched to find those that the RIB no
// longer has.
func (t *Tables) Mark() uint64 {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.marks++
	return uint64(t.marks)
}

// ListUntouched lists the sessions that have been neither installed nor compared since a mark. Each call
// looks at one chunk of sessions, starting at the index from, so that installs do not wait for the whole list.
func (t *Tables) ListUntouched(mark uint64, from uint32) link.Untouched {
	runtime.Gosched() // lets an install that waited for the previous call take the mutex
	t.mutex.Lock()
	defer t.mutex.Unlock()
	next := min(from+scanChunk, t.sessions.nextIndex)
	part := link.Untouched{Next: next, Done: next == t.sessions.nextIndex}
	for index := from; index < next; index++ {
		if state := &t.sessions.Items[index]; state.inUse && !state.moved && uint64(state.lastMark) < mark {
			part.IDs = append(part.IDs, state.id)
		}
	}
	return part
}

// Compare returns an error that says how the FIB differs from a stored session, or nil if the two agree.
func (t *Tables) Compare(stored link.Session) error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	state, index := t.sessions.find(stored.ID)
	if state == nil || state.moved {
		return errors.New("it is missing from the FIB")
	}
	state.lastMark = t.marks
	if _, err := t.compile(stored.Rules); err != nil {
		return err
	}
	for _, match := range t.compiler.Matches {
		if t.flushing[stored.ID] != nil { // Install has withheld the entries until the buffered packets have left
			match.Entry.Action = session.Classify
		}
		if entry, _ := t.FIB.Lookup(t.Hasher.Sum(match.Key)); entry != t.bind(index, match.Entry) {
			return fmt.Errorf("the FIB entry of its %s differs", session.Describe(match.Key))
		}
	}
	if state.version != stored.Version || state.slot != stored.Slot {
		return fmt.Errorf("the FIB has version %d in slot %d, not version %d in slot %d",
			state.version, state.slot, stored.Version, stored.Slot)
	}
	return nil
}

// Probe looks a key (a TEID or a UE's address) up as a packet would. It returns the slot, or failover group, that the
// global partition table (GPT) gives, and the ID of the session that has the key in the FIB, or 0.
func (t *Tables) Probe(key keyhash.Key) (slot gpt.Value, id uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	hash := t.Hasher.Sum(key)
	if entry, found := t.FIB.Lookup(hash); found {
		id = t.sessions.Items[entry.Meter].id
	}
	return t.GPT.Lookup(hash), id
}

// Size returns the tables' counts of sessions and entries, and the memory that the tables take.
func (t *Tables) Size() link.Size {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return link.Size{
		SessionsBySlot: t.bySlot, FIBEntries: t.FIB.Len(), FIBBytes: t.FIB.Bytes(), GPTBytes: t.GPT.Bytes(),
		BufferedBytes: int(t.Buffers.bytes.Load()),
	}
}
