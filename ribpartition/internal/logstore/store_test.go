package logstore

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/bricks/bricks/internal/testbed/testseed"
)

func TestDamageIsFoundAtOpening(t *testing.T) {
	marker := []byte("the content of an entry")
	for name, damage := range map[string]func([]byte) []byte{
		"none":          func(file []byte) []byte { return file },
		"a flipped bit": func(file []byte) []byte { return bytes.ReplaceAll(file, marker, bytes.ToUpper(marker)) },
		"cut short":     func(file []byte) []byte { return file[:2*os.Getpagesize()] },
		"emptied":       func([]byte) []byte { return nil },
		"overwritten":   func(file []byte) []byte { return bytes.Repeat([]byte{0x55}, len(file)) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "group")
			s, err := Open(dir, func(err error) { t.Error(err) })
			if err != nil {
				t.Fatal(err)
			}
			path := filepath.Join(dir, "raft.db")
			err = errors.Join(s.StoreLog(&raft.Log{Index: 1, Term: 1, Data: marker}), s.Close())
			file, readErr := os.ReadFile(path)
			if err = errors.Join(err, readErr, os.WriteFile(path, damage(file), 0o600)); err != nil {
				t.Fatal(err)
			}
			s, err = Open(dir, nil)
			if name == "none" {
				if err != nil || s.Close() != nil {
					t.Fatal(err)
				}
			} else if !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), dir) {
				t.Fatalf("got %v", err)
			}
		})
	}
}

func TestTheLogAgreesWithMap(t *testing.T) {
	random, dir := testseed.Rand(t), filepath.Join(t.TempDir(), "group")
	s, err := Open(dir, func(err error) { t.Error(err) })
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	want := map[uint64]*raft.Log{}
	for range 200 {
		from, count := 1+random.Uint64N(40), random.Uint64N(5)
		if random.IntN(3) == 0 {
			err = s.DeleteRange(from, from+count)
			maps.DeleteFunc(want, func(index uint64, _ *raft.Log) bool { return from <= index && index <= from+count })
		} else {
			var entries []*raft.Log
			for index := from; index <= from+count; index++ {
				data := bytes.Repeat([]byte{byte(random.Uint32())}, 1+random.IntN(1<<random.IntN(15)))
				want[index] = &raft.Log{Index: index, Term: random.Uint64(), Type: raft.LogType(random.IntN(6)), Data: data}
				entries = append(entries, want[index])
			}
			err = s.StoreLogs(entries)
		}
		var indexes []uint64
		for index := range uint64(46) {
			var got raft.Log
			if getErr := s.GetLog(index, &got); want[index] == nil && !errors.Is(getErr, raft.ErrLogNotFound) {
				t.Fatalf("entry %d is there: %v", index, getErr)
			} else if want[index] != nil && !reflect.DeepEqual(&got, want[index]) {
				t.Fatalf("entry %d differs: %v", index, getErr)
			} else if getErr == nil {
				indexes = append(indexes, index)
			}
		}
		first, _ := s.FirstIndex()
		last, _ := s.LastIndex()
		if err != nil || len(indexes) == 0 && first+last != 0 || len(indexes) > 0 && (first != indexes[0] || last != slices.Max(indexes)) {
			t.Fatalf("%d to %d, with %v: %v", first, last, indexes, err)
		}
	}
}

func TestALateHeartbeatIsNoFailureOfTheDisk(t *testing.T) {
	s, err := Open(filepath.Join(t.TempDir(), "group"), func(err error) { t.Error(err) })
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(s.Close(), s.SetUint64([]byte("CurrentTerm"), 2)); err != nil {
		t.Error(err)
	}
}

func TestARemovedStoreOpensEmpty(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "group")
	for range 2 {
		s, err := Open(dir, func(err error) { t.Error(err) })
		if err != nil {
			t.Fatal(err)
		}
		if last, err := s.LastIndex(); last != 0 || err != nil {
			t.Errorf("a new log ends at %d: %v", last, err)
		}
		if err := s.StoreLog(&raft.Log{Index: 1, Term: 1}); err != nil {
			t.Error(err)
		}
		if err := s.Close(); err != nil {
			t.Fatal(err)
		}
		if err := Remove(dir); err != nil {
			t.Fatal(err)
		}
		if left, err := os.ReadDir(filepath.Dir(dir)); len(left) > 0 || err != nil {
			t.Fatalf("%v is left: %v", left, err)
		}
	}
}
