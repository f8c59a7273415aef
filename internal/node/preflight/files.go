package preflight

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/ribpartition"
)

// A node with less than leastSpace would soon stop as faulty.
const leastSpace, ampleSpace = 16 << 20, 1 << 30

// User is an account that a node runs as.
type User struct {
	Name     string
	UID, GID int
	Groups   []int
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

func (u *User) String() string {
	if u == nil {
		return strconv.Itoa(os.Geteuid())
	}
	return u.Name
}

// access has the kernel decide, so that ACLs and read-only mounts count.
func (u *User) access(path string, mode uint32) error {
	return onSpareThread(func() error {
		if u != nil { // these three calls change one thread only
			if err := errors.Join(unix.Setgroups(u.Groups), unix.Setfsgid(u.GID), unix.Setfsuid(u.UID)); err != nil {
				return fmt.Errorf("act as %s: %w", u, err)
			}
		}
		return unix.Faccessat(unix.AT_FDCWD, path, mode, unix.AT_EACCESS)
	})
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR)
}

// checkWay reports the first directory above an absolute path that the node's user may not enter.
func (c *checker) checkWay(subject, path string) (ok bool) {
	parent := filepath.Dir(path)
	if parent != path && !c.checkWay(subject, parent) {
		return false
	}
	if info, err := os.Stat(parent); err == nil && info.IsDir() && errors.Is(c.User.access(parent, unix.X_OK), unix.EACCES) {
		c.report(Error, subject, "user %v may not enter %s", c.User, parent).fix("chmod", "a+x", parent)
		return false
	}
	return true
}

func (c *checker) checkAccess(subject, path string, mode uint32) (ok bool) {
	if !c.checkWay(subject, path) {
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

func (c *checker) checkDataDir() {
	const subject, use = "data_dir", unix.R_OK | unix.W_OK | unix.X_OK
	dir, _ := filepath.Abs(c.DataDir)
	nearest := dir // the node makes what is missing
	for !exists(nearest) {
		nearest = filepath.Dir(nearest)
	}
	identity := filepath.Join(dir, "node.json")
	info, err := os.Stat(nearest)
	switch {
	case err == nil && !info.IsDir():
		c.report(Error, subject, "%s is not a directory; move it away, or choose another place", nearest)
	case dir == serviceState && c.User.String() == serviceUser: // systemd makes it, and hands it over
		c.checkIdentity(subject, dir)
	case nearest != dir:
		if c.checkWay(subject, dir) && c.User.access(nearest, unix.W_OK) != nil {
			c.report(Error, subject, "%s is missing, and user %v cannot make it", dir, c.User).
				fix("install", "-d", "-m", "700", "-o", c.User, dir)
		}
	case !c.checkAccess(subject, dir, use):
	case errors.Is(c.User.access(identity, unix.R_OK), unix.EACCES):
		c.report(Error, subject, "the data in %s is not user %v's", dir, c.User).fix("chown", "-R", c.User, dir)
	default:
		c.checkIdentity(subject, dir)
	}
	c.checkSandbox(subject, dir)
	c.checkDisk(subject, nearest)
}

var readWritePaths = regexp.MustCompile(`(?m)^\s*ReadWritePaths\s*=(.*)`)

// checkSandbox is for the packaged service, whose ProtectSystem=strict overrides a directory's permissions.
// It only warns, since the unit may have been changed in ways that it does not see.
func (c *checker) checkSandbox(subject, dir string) {
	if c.User.String() != serviceUser {
		return
	}
	writable := []string{serviceState}
	dropIns, _ := fs.Glob(os.DirFS(c.dropIns), "*.conf") // fails only for a bad pattern
	for _, name := range dropIns {
		for _, line := range readWritePaths.FindAllStringSubmatch(readSetting(filepath.Join(c.dropIns, name)), -1) {
			writable = append(writable, strings.Fields(line[1])...)
		}
	}
	holdsDir := func(path string) bool {
		within, err := filepath.Rel(strings.TrimLeft(strings.Trim(path, `"`), "-+"), dir)
		return err == nil && filepath.IsLocal(within)
	}
	if !slices.ContainsFunc(writable, holdsDir) {
		c.report(Warning, subject, "the systemd unit may not write %s; add it to ReadWritePaths= with `systemctl edit bricks-node`", dir)
	}
}

func (c *checker) checkIdentity(subject, dir string) {
	if err := ribpartition.CheckDir(dir, c.Name); err != nil {
		c.report(Error, subject, "%v; move the directory away, or choose another", err)
	}
}

func (c *checker) checkDisk(subject, dir string) {
	var disk unix.Statfs_t
	if unix.Statfs(dir, &disk) != nil {
		return // its way is barred, which has been reported
	}
	if disk.Type == unix.TMPFS_MAGIC || disk.Type == unix.RAMFS_MAGIC {
		c.report(Warning, subject, "%s is in memory, so a loss of power loses acknowledged sessions; choose a place on a disk", dir)
	}
	if free := disk.Bavail * uint64(disk.Bsize); free < ampleSpace && disk.Blocks > 0 {
		severity := Warning
		if free < leastSpace {
			severity = Error
		}
		c.report(severity, subject, "%s has only %d MiB free; make room for %d, or choose another place", dir, free>>20, ampleSpace>>20)
	}
}
