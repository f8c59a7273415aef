package logstore

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"
)

// The bolt file has two buckets: raft's few variables (its term and vote), and the log. In
// the log each entry is a bucket of its own, named by its index, with one value:
//
//	| checksum (4) | type (1) | term (8) | data |
//
// As plain values, entries would share their pages with the last few entries, and bolt
// would write those again with every new entry.
var logBucket, variablesBucket, entryKey = []byte("log"), []byte("variables"), []byte("entry")

const entryHeaderSize = 13

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func indexKey(index uint64) []byte { return binary.BigEndian.AppendUint64(nil, index) }

// checksum returns the CRC of an entry's key and of its stored value after the checksum field.
func checksum(key, stored []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, stored[crc32.Size:])
}

func createBuckets(tx *bbolt.Tx) error {
	_, logErr := tx.CreateBucketIfNotExists(logBucket)
	_, variablesErr := tx.CreateBucketIfNotExists(variablesBucket)
	return cmp.Or(logErr, variablesErr)
}

// update changes a bucket in one transaction, and reports a disk failure before raft gets to see it. A closed
// log is no such failure: raft handles heartbeats on goroutines that its shutdown does not wait for.
func (s *Store) update(bucket []byte, change func(*bbolt.Bucket) error) error {
	err := s.db.Update(func(tx *bbolt.Tx) error { return change(tx.Bucket(bucket)) })
	if err != nil && !errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		s.fail(fmt.Errorf("write to %s: %w", s.dir, err))
	}
	return err
}

func (s *Store) view(bucket []byte, read func(*bbolt.Bucket) error) error {
	return s.db.View(func(tx *bbolt.Tx) error { return read(tx.Bucket(bucket)) })
}

// FirstIndex returns the index of the oldest entry, or 0 if the log is empty.
func (s *Store) FirstIndex() (uint64, error) { return s.indexAt((*bbolt.Cursor).First) }

// LastIndex returns the index of the newest entry, or 0 if the log is empty.
func (s *Store) LastIndex() (uint64, error) { return s.indexAt((*bbolt.Cursor).Last) }

// indexAt returns the index of the entry to which end moves a cursor, or 0 if the log is empty.
func (s *Store) indexAt(end func(*bbolt.Cursor) (key, value []byte)) (index uint64, err error) {
	err = s.view(logBucket, func(log *bbolt.Bucket) error {
		if key, _ := end(log.Cursor()); key != nil {
			index = binary.BigEndian.Uint64(key)
		}
		return nil
	})
	return index, err
}

// StoreLog writes one entry, as StoreLogs does.
func (s *Store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

// StoreLogs writes the entries in one transaction, which is on disk when it returns.
func (s *Store) StoreLogs(entries []*raft.Log) error {
	return s.update(logBucket, func(log *bbolt.Bucket) error {
		for _, entry := range entries {
			key, stored := indexKey(entry.Index), make([]byte, crc32.Size, entryHeaderSize+len(entry.Data))
			stored = append(binary.BigEndian.AppendUint64(append(stored, byte(entry.Type)), entry.Term), entry.Data...)
			binary.BigEndian.PutUint32(stored, checksum(key, stored))
			bucket, err := log.CreateBucketIfNotExists(key)
			if err == nil {
				err = bucket.Put(entryKey, stored)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// GetLog reads an entry, or returns raft.ErrLogNotFound. Any other error, such as a
// wrong checksum, wraps ErrDamaged and is reported as a failure too.
func (s *Store) GetLog(index uint64, entry *raft.Log) error {
	err := s.view(logBucket, func(log *bbolt.Bucket) error {
		key := indexKey(index)
		bucket := log.Bucket(key)
		if bucket == nil {
			return raft.ErrLogNotFound
		}
		stored := bucket.Get(entryKey)
		if len(stored) < entryHeaderSize || binary.BigEndian.Uint32(stored) != checksum(key, stored) {
			return fmt.Errorf("entry %d fails its checksum", index)
		}
		*entry = raft.Log{Index: index, Type: raft.LogType(stored[4]), Term: binary.BigEndian.Uint64(stored[5:])}
		entry.Data = bytes.Clone(stored[entryHeaderSize:])
		return nil
	})
	if err == nil || errors.Is(err, raft.ErrLogNotFound) {
		return err
	}
	err = Damaged(s.dir, err)
	s.fail(err)
	return err
}

// DeleteRange deletes the entries from first to last, both included.
func (s *Store) DeleteRange(first, last uint64) error {
	return s.update(logBucket, func(log *bbolt.Bucket) (err error) {
		var indexes []uint64
		cursor := log.Cursor()
		for key, _ := cursor.Seek(indexKey(first)); key != nil && binary.BigEndian.Uint64(key) <= last; key, _ = cursor.Next() {
			indexes = append(indexes, binary.BigEndian.Uint64(key))
		}
		for _, index := range indexes {
			deleteErr := log.DeleteBucket(indexKey(index))
			err = cmp.Or(err, deleteErr)
		}
		return err
	})
}

// Set stores a term or a vote. Raft panics if that fails, so Set hides the error:
// by the time it returns, the fail callback has cut raft off from its peers.
func (s *Store) Set(key, value []byte) error {
	_ = s.update(variablesBucket, func(variables *bbolt.Bucket) error { return variables.Put(key, value) })
	return nil
}

// SetUint64 stores a number, as Set does.
func (s *Store) SetUint64(key []byte, value uint64) error { return s.Set(key, indexKey(value)) }

// Get returns what Set stored under key, or nil.
func (s *Store) Get(key []byte) (value []byte, err error) {
	err = s.view(variablesBucket, func(variables *bbolt.Bucket) error {
		value = bytes.Clone(variables.Get(key))
		return nil
	})
	return value, err
}

// GetUint64 returns what SetUint64 stored under key, or 0.
func (s *Store) GetUint64(key []byte) (uint64, error) {
	switch value, err := s.Get(key); {
	case err != nil || value == nil:
		return 0, err
	case len(value) != 8:
		return 0, fmt.Errorf("its variable %s has %d bytes", key, len(value))
	default:
		return binary.BigEndian.Uint64(value), nil
	}
}

// Unmap drops the log's pages from the process, and leaves them to the kernel's cache. Every page that was ever
// read would otherwise stay in the node's resident memory, though few are read twice.
func (s *Store) Unmap() {
	_ = s.db.View(func(tx *bbolt.Tx) error { // the transaction keeps the mapping where it is
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, s.db.Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
		return nil
	})
}

// Close closes the log's file.
func (s *Store) Close() error { return s.db.Close() }
