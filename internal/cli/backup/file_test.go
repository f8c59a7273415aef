package backup

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/bricks/bricks/api"
)

// oldFile returns the path of a file that anyone may read and write, alone in its directory.
// The umask is 0 for the rest of the test, so that it hides no wide mode.
func oldFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "backup")
	umask := syscall.Umask(0)
	t.Cleanup(func() { syscall.Umask(umask) })
	if err := os.WriteFile(path, []byte("old"), 0o666); err != nil {
		t.Fatal(err)
	}
	return path
}

// siblings lists the other files in the directory of path.
func siblings(t *testing.T, path string) (paths []string) {
	entries, err := os.ReadDir(filepath.Dir(path))
	if err != nil {
		t.Fatal(err)
	}
	for _, entry := range entries {
		if entry.Name() != filepath.Base(path) {
			paths = append(paths, filepath.Join(filepath.Dir(path), entry.Name()))
		}
	}
	return paths
}

func wantOwnerOnly(t *testing.T, path string) {
	t.Helper()
	info, err := os.Stat(path)
	if err != nil {
		t.Fatal(err)
	}
	if info.Mode() != 0o600 {
		t.Errorf("%s has the mode %v", path, info.Mode())
	}
}

func TestOnlyTheOwnerCanEverReadABackup(t *testing.T) {
	path := oldFile(t)
	count, err := WriteFile(path, nil, func(visit func(*api.Session) error) error {
		temporary := siblings(t, path)
		if len(temporary) != 1 {
			t.Fatalf("want one temporary file beside the target, got %v", temporary)
		}
		wantOwnerOnly(t, temporary[0])
		return visit(sample)
	})
	if err != nil || count != 1 || len(siblings(t, path)) != 0 {
		t.Fatalf("wrote %d sessions and left %v: %v", count, siblings(t, path), err)
	}
	wantOwnerOnly(t, path)
	content, _ := os.ReadFile(path)
	if _, sessions, err := Read(bytes.NewReader(content)); err != nil || len(sessions) != 1 {
		t.Errorf("read back %v, %v", sessions, err)
	}
}

func TestAFailedBackupLeavesTheOldFile(t *testing.T) {
	path, failure := oldFile(t), errors.New("the node is gone")
	_, err := WriteFile(path, nil, func(visit func(*api.Session) error) error { return errors.Join(visit(sample), failure) })
	if !errors.Is(err, failure) {
		t.Errorf("got %v, want %v", err, failure)
	}
	if content, _ := os.ReadFile(path); string(content) != "old" || len(siblings(t, path)) != 0 {
		t.Errorf("the file holds %q, beside %v", content, siblings(t, path))
	}
}

func TestAnUnwritableTargetIsNamed(t *testing.T) {
	directory := filepath.Dir(oldFile(t))
	for _, path := range []string{directory, filepath.Join(directory, "missing", "backup")} {
		_, err := WriteFile(path, nil, func(func(*api.Session) error) error { return nil })
		if err == nil || !strings.HasPrefix(err.Error(), "write "+path+": ") {
			t.Errorf("%s: got %v", path, err)
		}
	}
	if left := siblings(t, directory); len(left) != 0 {
		t.Errorf("%v are left behind", left)
	}
}
