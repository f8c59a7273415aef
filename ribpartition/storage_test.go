package ribpartition

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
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
