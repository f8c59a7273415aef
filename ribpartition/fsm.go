package ribpartition

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// machine is the state that one raft group replicates. Each shard (a part of the stored sessions) has a group, and one
// more group holds the cluster's description, such as its members and settings.
type machine interface {
	// apply carries out one committed entry. An error means that the entry is unreadable.
	apply(entry []byte) (any, error)
	// snapshot captures the state at once, and returns a function that writes it out later.
	snapshot() func(*bufio.Writer) error
	// restore replaces the state with what a snapshot holds.
	restore(*bufio.Reader) error
	// size returns roughly how many bytes a snapshot would take.
	size() int
	// lead runs for as long as this replica leads, with every earlier entry applied.
	lead(ctx context.Context, term uint64)
}

// fsm adapts a state machine to raft.FSM. It writes and checks the format byte of snapshots, checks the format byte of
// log entries, and measures the log, so that the group knows when a snapshot is due.
type fsm struct {
	machine
	fail   func(error)  // is called with the error when a log entry cannot be applied
	broken atomic.Bool  // set by an unreadable log entry and never cleared; no later entry is applied
	logged atomic.Int64 // bytes of log applied since the last snapshot, with entryOverhead for each entry
}

// checkFormat fails unless the first byte of a log entry or a snapshot names the format that this version writes.
func checkFormat(format byte) error {
	if format != storedFormat {
		return fmt.Errorf("raft data has format %d, but this version reads format %d: upgrade Bricks", format, storedFormat)
	}
	return nil
}

// Apply passes a committed log entry to the state machine. It stops for good at an entry that it cannot read: skipping
// the entry would make this replica differ from the others.
func (f *fsm) Apply(entry *raft.Log) (result any) {
	f.logged.Add(int64(len(entry.Data) + entryOverhead))
	err := errors.New("the entry is empty, or the replica has stopped at an earlier entry that it could not read")
	if len(entry.Data) > 0 && !f.broken.Load() {
		err = checkFormat(entry.Data[0])
		if err == nil {
			result, err = f.apply(entry.Data[1:])
		}
	}
	if err != nil {
		f.broken.Store(true)
		f.fail(fmt.Errorf("apply log entry %d: %w", entry.Index, err))
		return err
	}
	return result
}

// Snapshot captures the state for raft to write out. It refuses after an unreadable entry, because raft would then
// discard log entries that the state does not include.
func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	if f.broken.Load() {
		return nil, errors.New("cannot take a snapshot: the replica has stopped at a log entry that it could not read")
	}
	f.logged.Store(0)
	return snapshotWriter(f.snapshot()), nil
}

// Restore checks a snapshot's format byte, and replaces the state with the snapshot's.
func (f *fsm) Restore(content io.ReadCloser) error {
	reader := bufio.NewReaderSize(content, 1<<20)
	format, err := reader.ReadByte()
	if err == nil {
		err = checkFormat(format)
	}
	if err != nil {
		return err
	}
	f.logged.Store(0)
	return f.restore(reader)
}

// snapshotWriter adapts a function that writes out a captured state to raft.FSMSnapshot.
type snapshotWriter func(*bufio.Writer) error

// Persist writes the format byte, and then the captured state.
func (write snapshotWriter) Persist(sink raft.SnapshotSink) error {
	buffered := bufio.NewWriterSize(sink, 1<<20)
	formatErr := buffered.WriteByte(storedFormat)
	writeErr := write(buffered)
	flushErr := buffered.Flush()
	return cmp.Or(formatErr, writeErr, flushErr)
}

func (snapshotWriter) Release() {}
