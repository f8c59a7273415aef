package preflight

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// User is an account that a node runs as. A nil *User stands for the caller's own account.
type User struct {
	Name     string
	UID, GID int
	Groups   []int // the supplementary groups
}

// LookupUser finds an account by its name.
func LookupUser(name string) (*User, error) {
	account, err := user.Lookup(name)
	if err != nil {
		return nil, fmt.Errorf("there is no user %q", name)
	}
	u := &User{Name: name}
	u.UID, _ = strconv.Atoi(account.Uid) // on Linux they are numbers
	u.GID, _ = strconv.Atoi(account.Gid)
	groups, err := account.GroupIds()
	for _, group := range groups {
		id, _ := strconv.Atoi(group)
		u.Groups = append(u.Groups, id)
	}
	return u, err
}

// String returns the account as chown takes it: its name, or the caller's user ID.
func (u *User) String() string {
	if u == nil {
		return strconv.Itoa(os.Geteuid())
	}
	return u.Name
}

// access returns an error unless the user may use a path in the given mode, as in access(2).
// It asks the kernel, so that ACLs and read-only mounts count.
func (u *User) access(path string, mode uint32) error {
	return onDisposableThread(func() error {
		if u != nil { // these three calls change one thread only
			if err := errors.Join(unix.Setgroups(u.Groups), unix.Setfsgid(u.GID), unix.Setfsuid(u.UID)); err != nil {
				return fmt.Errorf("act as %s: %w", u, err)
			}
		}
		return unix.Faccessat(unix.AT_FDCWD, path, mode, unix.AT_EACCESS)
	})
}

// exists reports whether a path may exist. A path that the caller cannot reach counts as existing.
func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR)
}

// checkParents checks that the node's user may enter every directory above an absolute path.
// It adds a finding only for the topmost directory that the user may not enter.
func (c *checker) checkParents(subject, path string) (ok bool) {
	parent := filepath.Dir(path)
	if parent != path {
		reachable := c.checkParents(subject, parent)
		if !reachable {
			return false
		}
	}
	if info, err := os.Stat(parent); err == nil && info.IsDir() && errors.Is(c.User.access(parent, unix.X_OK), unix.EACCES) {
		c.report(Error, subject, "user %v may not enter %s", c.User, parent).fix("chmod", "a+x", parent)
		return false
	}
	return true
}

// checkAccess checks that the node's user may use an absolute path in the given mode, as in access(2).
func (c *checker) checkAccess(subject, path string, mode uint32) (ok bool) {
	reachable := c.checkParents(subject, path)
	if !reachable {
		return false
	}
	verb, bits := "read", "u+r"
	if mode&unix.W_OK != 0 {
		verb, bits = "write", "u+rwX"
	}
	err := c.User.access(path, mode)
	if errors.Is(err, unix.EACCES) {
		c.report(Error, subject, "user %v may not %s %s", c.User, verb, path).fix("chown", c.User, path).fix("chmod", bits, path)
	} else if err != nil {
		c.report(Error, subject, "cannot %s %s: %v", verb, path, err)
	}
	return err == nil
}
