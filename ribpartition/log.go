package ribpartition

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

// A group's bolt file has two buckets: raft's few variables, and the log. There
// each entry is a bucket of its own, named by its index, with one value:
//
//	| checksum (4) | type (1) | term (8) | data |
//
// As plain values, entries would share their pages with the last few, and bolt
// would write those again with every new one.
var logBucket, variablesBucket, entryKey = []byte("log"), []byte("variables"), []byte("entry")

const entryHeaderSize = 13

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func indexKey(index uint64) []byte { return binary.BigEndian.AppendUint64(nil, index) }

func checksum(key, stored []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, stored[crc32.Size:])
}

func createBuckets(tx *bbolt.Tx) error {
	_, logErr := tx.CreateBucketIfNotExists(logBucket)
	_, variablesErr := tx.CreateBucketIfNotExists(variablesBucket)
	return cmp.Or(logErr, variablesErr)
}

// update reports a failure of the disk before raft gets to see it. A closed log is
// none: raft takes heartbeats on goroutines that its shutdown does not wait for.
func (s *storage) update(bucket []byte, change func(*bbolt.Bucket) error) error {
	err := s.db.Update(func(tx *bbolt.Tx) error { return change(tx.Bucket(bucket)) })
	if err != nil && !errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		s.fail(fmt.Errorf("write to %s: %w", s.dir, err))
	}
	return err
}

func (s *storage) view(bucket []byte, look func(*bbolt.Bucket) error) error {
	return s.db.View(func(tx *bbolt.Tx) error { return look(tx.Bucket(bucket)) })
}

func (s *storage) FirstIndex() (uint64, error) { return s.indexAt((*bbolt.Cursor).First) }
func (s *storage) LastIndex() (uint64, error)  { return s.indexAt((*bbolt.Cursor).Last) }

func (s *storage) indexAt(end func(*bbolt.Cursor) (key, value []byte)) (index uint64, err error) {
	err = s.view(logBucket, func(log *bbolt.Bucket) error {
		if key, _ := end(log.Cursor()); key != nil {
			index = binary.BigEndian.Uint64(key)
		}
		return nil
	})
	return index, err
}

func (s *storage) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *storage) StoreLogs(entries []*raft.Log) error {
	return s.update(logBucket, func(log *bbolt.Bucket) error {
		for _, entry := range entries {
			key, stored := indexKey(entry.Index), make([]byte, crc32.Size, entryHeaderSize+len(entry.Data))
			stored = append(binary.BigEndian.AppendUint64(append(stored, byte(entry.Type)), entry.Term), entry.Data...)
			binary.BigEndian.PutUint32(stored, checksum(key, stored))
			own, err := log.CreateBucketIfNotExists(key)
			if err == nil {
				err = own.Put(entryKey, stored)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *storage) GetLog(index uint64, entry *raft.Log) error {
	err := s.view(logBucket, func(log *bbolt.Bucket) error {
		key := indexKey(index)
		own := log.Bucket(key)
		if own == nil {
			return raft.ErrLogNotFound
		}
		stored := own.Get(entryKey)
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
	err = damaged(s.dir, err)
	s.fail(err)
	return err
}

func (s *storage) DeleteRange(first, last uint64) error {
	return s.update(logBucket, func(log *bbolt.Bucket) (err error) {
		var doomed []uint64
		cursor := log.Cursor()
		for key, _ := cursor.Seek(indexKey(first)); key != nil && binary.BigEndian.Uint64(key) <= last; key, _ = cursor.Next() {
			doomed = append(doomed, binary.BigEndian.Uint64(key))
		}
		for _, index := range doomed {
			err = cmp.Or(err, log.DeleteBucket(indexKey(index)))
		}
		return err
	})
}

// Set and SetUint64 store terms and votes. Raft panics if that fails, so they
// hide the error: by the time they return, fail has cut raft off from its peers.
func (s *storage) Set(key, value []byte) error {
	_ = s.update(variablesBucket, func(variables *bbolt.Bucket) error { return variables.Put(key, value) })
	return nil
}

func (s *storage) SetUint64(key []byte, value uint64) error { return s.Set(key, indexKey(value)) }

func (s *storage) Get(key []byte) (value []byte, err error) {
	err = s.view(variablesBucket, func(variables *bbolt.Bucket) error {
		value = bytes.Clone(variables.Get(key))
		return nil
	})
	return value, err
}

func (s *storage) GetUint64(key []byte) (uint64, error) {
	switch value, err := s.Get(key); {
	case err != nil || value == nil:
		return 0, err
	case len(value) != 8:
		return 0, fmt.Errorf("its variable %s has %d bytes", key, len(value))
	default:
		return binary.BigEndian.Uint64(value), nil
	}
}

// unmap leaves the log's pages to the kernel's cache. Every page that was ever
// read would otherwise stay in the node's resident memory, though few are read twice.
func (s *storage) unmap() {
	_ = s.db.View(func(tx *bbolt.Tx) error { // which keeps the mapping where it is
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, s.db.Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
		return nil
	})
}

func (s *storage) Close() error { return s.db.Close() }
