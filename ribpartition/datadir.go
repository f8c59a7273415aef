package ribpartition

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"github.com/bricks/bricks/ribpartition/internal/logstore"
)

// A node's data directory holds:
//
//	node.json                the format's version, the node's name, its incarnation
//	meta/                    the log and snapshots of the raft group that keeps the cluster's description
//	shard-N/                 the same for each raft group that keeps records; see package logstore
//	meta.held, shard-N.held  empty marker files, by which a lost log is told from a new one
//
// storedFormat is the format's version. It is also the first byte of every log entry and snapshot.
const storedFormat = 1

// ErrDamaged marks stored data that fails its checks.
var ErrDamaged = logstore.ErrDamaged

// identity is the content of node.json. The incarnation is a random ID that the directory gets when it is
// first used. Raft knows the node by it, so a node whose disk was wiped comes back as a new server.
type identity struct {
	Format      int    `json:"format"`
	Name        string `json:"name"`
	Incarnation string `json:"incarnation"`
}

// readIdentity reads and checks node.json. The error wraps fs.ErrNotExist if there is no such file.
func readIdentity(dir string) (id identity, err error) {
	path := filepath.Join(dir, "node.json")
	content, err := os.ReadFile(path)
	if err != nil {
		return id, err
	}
	if err := json.Unmarshal(content, &id); err != nil || id.Incarnation == "" {
		return id, logstore.Damaged(path, "not a node's identity")
	}
	if id.Format != storedFormat {
		return id, fmt.Errorf("%s has format %d, and this version reads %d: upgrade Bricks", dir, id.Format, storedFormat)
	}
	return id, nil
}

// CheckDir returns an error if the named node could not use a data directory. It changes nothing.
func CheckDir(dir, name string) error {
	_, err := ownIdentity(dir, name)
	return err
}

// ownIdentity returns the directory's identity, and fails if it is another node's.
// For an unused directory it returns the zero identity.
func ownIdentity(dir, name string) (identity, error) {
	id, err := readIdentity(dir)
	if err == nil && id.Name != name {
		return id, fmt.Errorf("%s belongs to node %q, not %q", dir, id.Name, name)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return id, err
	}
	if _, err := os.Stat(groupDir(dir, metaGroup)); err == nil {
		return id, logstore.Damaged(dir, "node.json is missing")
	}
	return identity{}, nil
}

// loadIdentity returns the directory's identity. It gives an unused directory a new incarnation, and stores that durably.
func loadIdentity(dir, name string) (identity, error) {
	id, err := ownIdentity(dir, name)
	if err != nil || id.Incarnation != "" {
		return id, err
	}
	id = identity{Format: storedFormat, Name: name, Incarnation: rand.Text()[:12]}
	content, err := json.Marshal(id)
	if err != nil {
		return id, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return id, err
	}
	// A temporary file that a crash leaves behind is harmless: only node.json and meta/ mark a directory as used.
	if err := renameio.WriteFile(filepath.Join(dir, "node.json"), content, 0o600, renameio.WithTempDir(dir)); err != nil {
		return id, err
	}
	return id, logstore.SyncDir(dir) // renameio syncs the file, but not the rename
}

// groupDir returns the directory of a raft group's log and snapshots, within the data directory dir.
func groupDir(dir string, group int) string {
	if group == metaGroup {
		return filepath.Join(dir, "meta")
	}
	return filepath.Join(dir, fmt.Sprint("shard-", group))
}
