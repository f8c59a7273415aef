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

// machine is a raft group's replicated state machine. It holds either a shard (a part of the records) or the
// cluster's description.
type machine interface {
	// apply carries out one committed entry. An error means that the entry is unreadable.
	apply(entry []byte) (any, error)
	// snapshot captures the state at once, and returns a function that writes it out later.
	snapshot() func(*bufio.Writer) error
	restore(*bufio.Reader) error
	// size returns roughly how many bytes a snapshot would take.
	size() int
	// lead runs for as long as this replica leads, with every earlier entry applied.
	lead(ctx context.Context, term uint64)
}

// fsm adapts a state machine to raft.FSM. It writes and checks the format byte
// of snapshots, checks that of log entries, and measures the log.
type fsm struct {
	machine
	fail   func(error)  // reports a storage failure
	broken atomic.Bool  // set for good by an unreadable entry
	logged atomic.Int64 // bytes since the last snapshot
}

func checkFormat(format byte) error {
	if format != storedFormat {
		return fmt.Errorf("data has format %d, and this version reads %d: upgrade Bricks", format, storedFormat)
	}
	return nil
}

// Apply stops for good at an entry that it cannot read: skipping it would make
// this replica differ from the others.
func (f *fsm) Apply(entry *raft.Log) (result any) {
	f.logged.Add(int64(len(entry.Data) + entryOverhead))
	err := errors.New("an earlier entry is unreadable")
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

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	if f.broken.Load() {
		return nil, errors.New("the state lacks an unreadable entry")
	}
	f.logged.Store(0)
	return snapshotWriter(f.snapshot()), nil
}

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

func (write snapshotWriter) Persist(sink raft.SnapshotSink) error {
	buffered := bufio.NewWriterSize(sink, 1<<20)
	formatErr := buffered.WriteByte(storedFormat)
	writeErr := write(buffered)
	flushErr := buffered.Flush()
	return cmp.Or(formatErr, writeErr, flushErr)
}

func (snapshotWriter) Release() {}
