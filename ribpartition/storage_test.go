package ribpartition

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
			s, err := openStorage(dir, func(err error) { t.Error(err) })
			if err != nil {
				t.Fatal(err)
			}
			path := filepath.Join(dir, "raft.db")
			err = errors.Join(s.StoreLog(&raft.Log{Index: 1, Term: 1, Data: marker}), s.Close())
			file, readErr := os.ReadFile(path)
			if err = errors.Join(err, readErr, os.WriteFile(path, damage(file), 0o600)); err != nil {
				t.Fatal(err)
			}
			s, err = openStorage(dir, nil)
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
	s, err := openStorage(dir, func(err error) { t.Error(err) })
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
	s, err := openStorage(filepath.Join(t.TempDir(), "group"), func(err error) { t.Error(err) })
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(s.Close(), s.SetUint64([]byte("CurrentTerm"), 2)); err != nil {
		t.Error(err)
	}
}

func TestADataDirectoryKeepsItsIdentity(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "data")
	first, err := loadIdentity(dir, "n1")
	again, againErr := loadIdentity(dir, "n1")
	if err != nil || againErr != nil || first != again || first.Incarnation == "" {
		t.Fatalf("%+v, %v; then %+v, %v", first, err, again, againErr)
	}
	if _, err := loadIdentity(dir, "n2"); err == nil || !strings.Contains(err.Error(), `belongs to node "n1"`) {
		t.Errorf("under another name: %v", err)
	}
	if err := os.WriteFile(filepath.Join(dir, "node.json"), []byte(`{"format":2,"name":"n1","incarnation":"x"}`), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := loadIdentity(dir, "n1"); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("in a later format: %v", err)
	}
}
