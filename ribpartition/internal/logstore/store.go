package logstore

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// ErrDamaged marks stored data that fails its checks.
var ErrDamaged = errors.New("stored data is damaged")

// Damaged returns an error that wraps ErrDamaged, and names the path and the cause.
func Damaged(path string, cause any) error {
	return fmt.Errorf("%w in %s: %v", ErrDamaged, path, cause)
}

// Store is one raft group's log, variables and snapshots on disk. It is a raft.LogStore and a raft.StableStore.
type Store struct {
	db        *bbolt.DB
	snapshots *raft.FileSnapshotStore
	dir       string
	fail      func(error) // told of each disk failure after Open
}

// Open opens or creates the store in dir. From then on it calls fail when a write fails or
// an entry is damaged, before raft sees the error.
//
// Open reads everything once. Raft panics on a log that it cannot read, and so does
// bolt on a damaged page; an error that names the file serves better.
func Open(dir string, fail func(error)) (s *Store, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = Damaged(dir, cause)
		}
	}()
	// A replica that forgot its log, and went on voting, could help to elect a leader that lacks a committed entry.
	path := filepath.Join(dir, "raft.db")
	if _, err := os.Stat(dir + markerSuffix); err == nil {
		if info, err := os.Stat(path); err != nil || info.Size() == 0 {
			return nil, Damaged(dir, "its log is gone")
		}
	}
	s = &Store{dir: dir, fail: func(error) {}}
	const snapshotsKept = 1
	s.snapshots, err = raft.NewFileSnapshotStoreWithLogger(dir, snapshotsKept, hclog.NewNullLogger())
	if err != nil {
		return nil, err
	}
	err = walkPages(path)
	if err == nil {
		s.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType})
	}
	if err == nil {
		err = s.db.Update(createBuckets)
		if err != nil {
			err = errors.Join(err, s.Close())
		}
	}
	var systemError syscall.Errno
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is in use by another process", dir)
	case errors.As(err, &systemError):
		return nil, fmt.Errorf("open the log in %s: %w", dir, err)
	case err != nil:
		return nil, Damaged(dir, err)
	}
	if _, _, err := s.Replay(nil); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.fail = fail
	syncErr := SyncDir(dir)
	markerErr := os.WriteFile(dir+markerSuffix, nil, 0o600)
	parentErr := SyncDir(filepath.Dir(dir))
	return s, errors.Join(syncErr, markerErr, parentErr)
}

// markerSuffix names the empty marker file beside a store's directory. The file shows that a log was created, so that
// Open can tell a lost log from a new store.
const markerSuffix = ".held"

// Dir returns the store's directory.
func (s *Store) Dir() string { return s.dir }

// Snapshots returns the group's snapshot store, which keeps only the latest snapshot.
func (s *Store) Snapshots() raft.SnapshotStore { return s.snapshots }

// Remove deletes the closed store in dir. Even after a crash, dir has all of its files or is gone.
// Remove tries every step, and returns the first error.
func Remove(dir string) error {
	old := dir + ".old"
	markerErr := os.Remove(dir + markerSuffix)
	syncErr := SyncDir(filepath.Dir(dir))
	leftoverErr := os.RemoveAll(old)
	renameErr := os.Rename(dir, old)
	removeErr := os.RemoveAll(old)
	return cmp.Or(markerErr, syncErr, leftoverErr, renameErr, removeErr)
}

// SyncDir makes the creation, renaming and removal of the files in a directory durable.
func SyncDir(dir string) error {
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	syncErr := file.Sync()
	return errors.Join(syncErr, file.Close())
}

// walkPages reads every page of a bolt file, so that a damaged page panics on this goroutine. Opening for writing walks
// the pages too, but on another goroutine, whose panic nobody could recover.
func walkPages(path string) error {
	if info, err := os.Stat(path); err != nil || info.Size() == 0 {
		return nil // a new log, or an error that opening will report
	}
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: time.Second})
	if err != nil {
		return err
	}
	defer db.Close()
	return db.View(func(tx *bbolt.Tx) error {
		return tx.ForEach(func(_ []byte, bucket *bbolt.Bucket) error { return walkBucket(bucket) })
	})
}

// walkBucket visits a bucket and the buckets in it, and checks that their keys are in order.
func walkBucket(bucket *bbolt.Bucket) error {
	var previous []byte
	return bucket.ForEach(func(key, value []byte) error {
		if bytes.Compare(previous, key) >= 0 {
			return errors.New("its keys are out of order")
		}
		previous = key
		if value == nil {
			return walkBucket(bucket.Bucket(key))
		}
		return nil
	})
}

// Replay checks the snapshot and the log that follows it, and feeds them to machine unless it is nil.
// That includes entries that were never committed. It returns the term and the index that they reach.
func (s *Store) Replay(machine raft.FSM) (term, index uint64, err error) {
	snapshots, err := s.snapshots.List()
	if err != nil {
		return 0, 0, err
	}
	if len(snapshots) > 0 {
		meta, content, err := s.snapshots.Open(snapshots[0].ID)
		if err == nil {
			defer content.Close()
			term, index = meta.Term, meta.Index
			if machine != nil {
				err = machine.Restore(content)
			}
		}
		if err != nil {
			return 0, 0, Damaged(filepath.Join(s.dir, "snapshots"), err)
		}
	}
	last, err := s.LastIndex()
	for ; err == nil && index < last; index++ {
		var entry raft.Log
		err = s.GetLog(index+1, &entry)
		if errors.Is(err, raft.ErrLogNotFound) {
			err = Damaged(s.dir, fmt.Sprintf("neither the log nor a snapshot has entry %d", index+1))
		}
		term = entry.Term
		if err == nil && machine != nil && entry.Type == raft.LogCommand {
			machine.Apply(&entry)
		}
	}
	return term, index, err
}
