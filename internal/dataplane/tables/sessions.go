package tables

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
	// reuseDelay is how many other indexes are freed before a freed index is used again.
	// Until then, a worker may still be counting a packet in the meter (the counters) of the index's last session.
	reuseDelay = 4096
	// scanChunk is how many sessions a scan reads at a time, while installs wait.
	scanChunk = 4096
)

// sessionTable gives each of the node's sessions an index, a small number that selects the session's element in several
// arrays. It keeps the sessionState under that index.
// Workers never read it. The mutex of Tables guards it.
type sessionTable struct {
	*hugemem.Array[sessionState]
	byID      *rowindex.Index          // finds a session's index by its ID
	otherKeys map[uint32][]keyhash.Key // by index, the lookup keys beyond the two in the sessionState
	nextIndex uint32                   // the first index that was never used
	freed     []uint32                 // the indexes of removed sessions, oldest first
}

// sessionState is what is needed to change, remove and audit one installed session, and to read its new usage.
type sessionState struct {
	id, version   uint64
	address, teid uint32    // the usual two keys, the UE's IPv4 address and the uplink TEID, or 0
	lastCount     [2]uint64 // by direction, the meter's count as Tables.collect last read it
	lastMark      uint32    // the value of Tables.marks when the session was last installed or compared
	slot          uint8     // the group of sessions that this session fails over with

	inUse  bool
	moved  bool // the session has moved to another node, and its entries only pass packets on
	isPFCP bool // an SMF controls the session, so it has a Program and a pfcpUsage
}

func newSessionTable() sessionTable {
	return sessionTable{Array: hugemem.New[sessionState](MaxSessions), byID: rowindex.New(), otherKeys: map[uint32][]keyhash.Key{}}
}

// find returns the state and index of the session with an ID. The state is nil if there is none.
func (st *sessionTable) find(id uint64) (state *sessionState, index uint32) {
	for index := range st.byID.Rows(rowindex.Hash(id)) {
		if state := &st.Items[index]; state.id == id {
			return state, index
		}
	}
	return nil, 0
}

// add gives a new session an index and an empty state.
func (st *sessionTable) add(id uint64) (state *sessionState, index uint32, err error) {
	switch full := st.nextIndex == MaxSessions; {
	case len(st.freed) > reuseDelay || full && len(st.freed) > 0:
		index, st.freed = st.freed[0], st.freed[1:]
	case full:
		return nil, 0, fmt.Errorf("this node holds its limit of %d sessions", MaxSessions)
	default:
		index = st.nextIndex
		st.nextIndex++
	}
	st.byID.Add(rowindex.Hash(id), index)
	st.Items[index] = sessionState{id: id, inUse: true}
	return &st.Items[index], index, nil
}

// remove forgets a session, and frees its index.
func (st *sessionTable) remove(index uint32) {
	st.byID.Remove(rowindex.Hash(st.Items[index].id), index)
	st.Items[index].inUse = false
	st.freed = append(st.freed, index)
	delete(st.otherKeys, index)
}

func ipv4Key(address uint32) keyhash.Key { return session.AddressKey(inet.Addr4(address)) }

// setKeys records the keys that a session has in the FIB, so that they can be removed later.
func (st *sessionTable) setKeys(index uint32, matches []session.Match) {
	state := &st.Items[index]
	state.address, state.teid = 0, 0
	delete(st.otherKeys, index)
	for _, match := range matches {
		switch key, word := match.Key, uint32(match.Key.Lo); {
		case word != 0 && state.address == 0 && key == ipv4Key(word):
			state.address = word
		case word != 0 && state.teid == 0 && key == session.TunnelKey(word):
			state.teid = word
		default:
			st.otherKeys[index] = append(st.otherKeys[index], key)
		}
	}
}

// keys iterates over the keys that setKeys recorded for a session.
func (st *sessionTable) keys(index uint32) iter.Seq[keyhash.Key] {
	return func(yield func(keyhash.Key) bool) {
		state := &st.Items[index]
		if state.address != 0 && !yield(ipv4Key(state.address)) {
			return
		}
		if state.teid != 0 && !yield(session.TunnelKey(state.teid)) {
			return
		}
		for _, key := range st.otherKeys[index] {
			if !yield(key) {
				return
			}
		}
	}
}

// scanSessions iterates over all sessions' indexes and states. The caller
// holds the mutex, which scanSessions releases after each chunk to let installs in.
func (t *Tables) scanSessions(yield func(uint32, *sessionState) bool) {
	for index := uint32(0); index < t.sessions.nextIndex; index++ {
		if index%scanChunk == scanChunk-1 {
			t.mutex.Unlock()
			runtime.Gosched()
			t.mutex.Lock()
		}
		if state := &t.sessions.Items[index]; state.inUse && !yield(index, state) {
			return
		}
	}
}
