package ribpartition

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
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

// A data directory holds:
//
//	node.json              the format's version, the node's name, its incarnation
//	meta.held, shard-N.held  empty; they show that the group's log must be there
//	meta/, shard-N/        one raft group each:
//	    raft.db            its log; every entry carries a checksum
//	    snapshots/         its latest snapshot, with a checksum
//
// storedFormat is also the first byte of every log entry and snapshot.
const storedFormat = 1

// ErrDamaged marks stored data that fails its checks.
var ErrDamaged = errors.New("stored data is damaged")

func damaged(path string, cause any) error {
	return fmt.Errorf("%w in %s: %v", ErrDamaged, path, cause)
}

type identity struct {
	Format      int    `json:"format"`
	Name        string `json:"name"`
	Incarnation string `json:"incarnation"`
}

func readIdentity(dir string) (id identity, err error) {
	path := filepath.Join(dir, "node.json")
	content, err := os.ReadFile(path)
	if err != nil {
		return id, err
	}
	if err := json.Unmarshal(content, &id); err != nil || id.Incarnation == "" {
		return id, damaged(path, "not a node's identity")
	}
	if id.Format != storedFormat {
		return id, fmt.Errorf("%s has format %d, and this version reads %d: upgrade Bricks", dir, id.Format, storedFormat)
	}
	return id, nil
}

// CheckDir says why a data directory cannot be the named node's, and changes nothing.
func CheckDir(dir, name string) error {
	_, err := ownIdentity(dir, name)
	return err
}

// ownIdentity has no incarnation if the directory is unused.
func ownIdentity(dir, name string) (identity, error) {
	id, err := readIdentity(dir)
	if err == nil && id.Name != name {
		return id, fmt.Errorf("%s belongs to node %q, not %q", dir, id.Name, name)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return id, err
	}
	if _, err := os.Stat(groupDir(dir, metaGroup)); err == nil {
		return id, damaged(dir, "node.json is missing")
	}
	return identity{}, nil
}

// loadIdentity gives an empty directory a new incarnation.
func loadIdentity(dir, name string) (identity, error) {
	id, err := ownIdentity(dir, name)
	if err != nil || id.Incarnation != "" {
		return id, err
	}
	id = identity{storedFormat, name, rand.Text()[:12]}
	content, err := json.Marshal(id)
	if err != nil {
		return id, err
	}
	temporary := filepath.Join(dir, "node.json.new")
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.WriteFile(temporary, content, 0o600), syncPath(temporary)); err != nil {
		return id, err
	}
	return id, errors.Join(os.Rename(temporary, filepath.Join(dir, "node.json")), syncPath(dir))
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

func groupDir(dir string, group int) string {
	if group == metaGroup {
		return filepath.Join(dir, "meta")
	}
	return filepath.Join(dir, fmt.Sprint("shard-", group))
}

// storage is one group's log and snapshots.
type storage struct {
	db        *bbolt.DB
	snapshots *raft.FileSnapshotStore
	dir       string
	fail      func(error)
}

// openStorage reads everything once. Raft panics on a log that it cannot read,
// and so does bolt on a damaged page; an error that names the file serves better.
func openStorage(dir string, fail func(error)) (s *storage, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged(dir, cause)
		}
	}()
	// A replica that forgot its log, and went on voting, could undo a commit.
	path := filepath.Join(dir, "raft.db")
	if _, err := os.Stat(dir + heldSuffix); err == nil {
		if info, err := os.Stat(path); err != nil || info.Size() == 0 {
			return nil, damaged(dir, "its log is gone")
		}
	}
	s = &storage{dir: dir, fail: func(error) {}}
	if s.snapshots, err = raft.NewFileSnapshotStoreWithLogger(dir, 1, hclog.NewNullLogger()); err != nil {
		return nil, err
	}
	if err = walkPages(path); err == nil {
		s.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType})
	}
	if err == nil {
		if err = s.db.Update(createBuckets); err != nil {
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
		return nil, damaged(dir, err)
	}
	if _, _, err := s.replay(nil); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.fail = fail
	return s, errors.Join(syncPath(dir), os.WriteFile(dir+heldSuffix, nil, 0o600), syncPath(filepath.Dir(dir)))
}

const heldSuffix = ".held"

// removeStorage leaves all of a closed group's files or none, even after a crash.
func removeStorage(dir string) error {
	old := dir + ".old"
	return cmp.Or(os.Remove(dir+heldSuffix), syncPath(filepath.Dir(dir)), os.RemoveAll(old), os.Rename(dir, old), os.RemoveAll(old))
}

// walkPages meets any damaged page on this goroutine. Opening for writing walks
// them too, but on another, whose panic nobody could recover.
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

func walkBucket(bucket *bbolt.Bucket) error {
	var previous []byte
	return bucket.ForEach(func(key, value []byte) error {
		if bytes.Compare(previous, key) >= 0 {
			return errors.New("its keys are out of order")
		}
		if previous = key; value == nil {
			return walkBucket(bucket.Bucket(key))
		}
		return nil
	})
}

// replay checks the snapshot and the log that follows it, and feeds them to
// machine if there is one. It returns the term and index that they reach.
func (s *storage) replay(machine raft.FSM) (term, index uint64, err error) {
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
			return 0, 0, damaged(filepath.Join(s.dir, "snapshots"), err)
		}
	}
	last, err := s.LastIndex()
	for ; err == nil && index < last; index++ {
		var entry raft.Log
		if err = s.GetLog(index+1, &entry); errors.Is(err, raft.ErrLogNotFound) {
			err = damaged(s.dir, fmt.Sprintf("neither the log nor a snapshot has entry %d", index+1))
		}
		if term = entry.Term; err == nil && machine != nil && entry.Type == raft.LogCommand {
			machine.Apply(&entry)
		}
	}
	return term, index, err
}
