package pki

import (
	"maps"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// wantFiles checks that dir holds exactly the named files, with the given modes.
func wantFiles(t *testing.T, dir string, want map[string]os.FileMode) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	check(t, err)
	got := map[string]os.FileMode{}
	for _, entry := range entries {
		info, err := entry.Info()
		check(t, err)
		got[entry.Name()] = info.Mode()
	}
	if !maps.Equal(got, want) {
		t.Errorf("%s holds %v, want %v", dir, got, want)
	}
}

func TestModesDoNotDependOnTheUmask(t *testing.T) {
	for name, umask := range map[string]int{"permissive": 0, "strict": 0o077} {
		t.Run(name, func(t *testing.T) {
			authorityDir, dir := t.TempDir(), t.TempDir()
			defer syscall.Umask(syscall.Umask(umask))
			authority, err := NewAuthority(authorityDir)
			check(t, err)
			check(t, authority.Issue(dir, Request{Name: "x", Role: Admin, Life: time.Hour}))
			wantFiles(t, authorityDir, map[string]os.FileMode{AuthorityFile: 0o644, AuthorityKeyFile: 0o600})
			wantFiles(t, dir, map[string]os.FileMode{AuthorityFile: 0o644, CertificateFile: 0o644, KeyFile: 0o600})
		})
	}
}

func TestAFileDoesNotInheritTheModeOfTheFileThatItReplaces(t *testing.T) {
	dir := t.TempDir()
	for _, mode := range []os.FileMode{0o666, keyMode, certificateMode} {
		check(t, writeFile(dir, KeyFile, []byte(mode.String()), mode))
		wantFiles(t, dir, map[string]os.FileMode{KeyFile: mode})
		if content, err := readFile(dir, KeyFile); err != nil || string(content) != mode.String() {
			t.Errorf("the file holds %q, %v; want %q", content, err, mode)
		}
	}
}

func TestAFailedWriteNamesItsFileAndLeavesNothingBehind(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, KeyFile)
	check(t, os.Mkdir(path, 0o700)) // a file cannot replace a directory
	wantError(t, writeFile(dir, KeyFile, []byte("key"), keyMode), "write "+path+": ")
	if entries, err := os.ReadDir(dir); err != nil || len(entries) != 1 {
		t.Errorf("the directory holds %v, %v", entries, err)
	}
}
