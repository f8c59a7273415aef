package ribpartition

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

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

func TestACrashWhileWritingTheIdentityLeavesTheDirectoryUnused(t *testing.T) {
	dir := t.TempDir()
	for _, temporary := range []string{".node.json12345", "node.json.new"} {
		if err := os.WriteFile(filepath.Join(dir, temporary), []byte(`{"format":1,"na`), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if err := CheckDir(dir, "n1"); err != nil {
		t.Fatal(err)
	}
	created, err := loadIdentity(dir, "n1")
	if err != nil {
		t.Fatal(err)
	}
	if stored, err := readIdentity(dir); err != nil || stored != created {
		t.Errorf("created %+v, but read %+v: %v", created, stored, err)
	}
	if info, err := os.Stat(filepath.Join(dir, "node.json")); err != nil || info.Mode() != 0o600 {
		t.Errorf("node.json is %v: %v", info, err)
	}
}
