package preflight

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/ribpartition"
)

const (
	// minFreeSpace is the free space below which a node would soon stop with a storage fault.
	minFreeSpace = 16 << 20
	// advisedFreeSpace is the free space below which the check warns.
	advisedFreeSpace = 1 << 30
)

// checkDataDir checks that the node can use its data directory, or make it, and that the disk suits the
// durable store of sessions.
func (c *checker) checkDataDir() {
	const subject = "data_dir"
	dir, _ := filepath.Abs(c.DataDir)
	nearest := dir // the directory or its nearest ancestor that exists; the node makes the rest
	for !exists(nearest) {
		nearest = filepath.Dir(nearest)
	}
	info, err := os.Stat(nearest)
	switch {
	case err == nil && !info.IsDir():
		c.report(Error, subject, "%s is not a directory; move it away, or choose another place", nearest)
	case dir == serviceStateDir && c.User.String() == serviceUser: // systemd makes and chowns a StateDirectory=
		c.checkDataIdentity(subject, dir)
	case nearest != dir:
		reachable := c.checkParents(subject, dir)
		if reachable && c.User.access(nearest, unix.W_OK) != nil {
			c.report(Error, subject, "%s is missing, and user %v cannot make it", dir, c.User).
				fix("install", "-d", "-m", "700", "-o", c.User, dir)
		}
	default:
		c.checkExistingDataDir(subject, dir)
	}
	c.checkUnitMayWrite(subject, dir)
	c.checkDisk(subject, nearest)
}

// checkExistingDataDir checks that the node's user can use the directory and the data in it.
func (c *checker) checkExistingDataDir(subject, dir string) {
	usable := c.checkAccess(subject, dir, unix.R_OK|unix.W_OK|unix.X_OK)
	if !usable {
		return
	}
	if errors.Is(c.User.access(filepath.Join(dir, "node.json"), unix.R_OK), unix.EACCES) {
		c.report(Error, subject, "the data in %s is not user %v's", dir, c.User).fix("chown", "-R", c.User, dir)
		return
	}
	c.checkDataIdentity(subject, dir)
}

// readWritePaths matches that setting in a systemd unit, and captures its list of paths.
var readWritePaths = regexp.MustCompile(`(?m)^\s*ReadWritePaths\s*=(.*)`)

// checkUnitMayWrite checks that the packaged service may write dir, since its ProtectSystem=strict overrides a
// directory's permissions. The finding is only a warning, as the unit may have been changed in ways
// that this check does not see.
func (c *checker) checkUnitMayWrite(subject, dir string) {
	if c.User.String() != serviceUser {
		return
	}
	writable := []string{serviceStateDir}
	dropIns, _ := fs.Glob(os.DirFS(c.dropInDir), "*.conf") // fails only for a bad pattern
	for _, name := range dropIns {
		for _, line := range readWritePaths.FindAllStringSubmatch(readTrimmed(filepath.Join(c.dropInDir, name)), -1) {
			writable = append(writable, strings.Fields(line[1])...)
		}
	}
	containsDir := func(path string) bool {
		within, err := filepath.Rel(strings.TrimLeft(strings.Trim(path, `"`), "-+"), dir)
		return err == nil && filepath.IsLocal(within)
	}
	if !slices.ContainsFunc(writable, containsDir) {
		c.report(Warning, subject, "the systemd unit may not write %s; add it to ReadWritePaths= with `systemctl edit bricks-node`", dir)
	}
}

// checkDataIdentity checks that any data in dir is this node's own, and in a format that this version can read.
func (c *checker) checkDataIdentity(subject, dir string) {
	if err := ribpartition.CheckDir(dir, c.Name); err != nil {
		c.report(Error, subject, "%v; move the directory away, or choose another", err)
	}
}

// checkDisk checks that dir is on a file system that survives a loss of power, and has room.
func (c *checker) checkDisk(subject, dir string) {
	var disk unix.Statfs_t
	if err := unix.Statfs(dir, &disk); err != nil {
		return // a parent may not be entered, which has been reported
	}
	if disk.Type == unix.TMPFS_MAGIC || disk.Type == unix.RAMFS_MAGIC {
		c.report(Warning, subject, "%s is in memory, so a loss of power loses acknowledged sessions; choose a place on a disk", dir)
	}
	if free := disk.Bavail * uint64(disk.Bsize); free < advisedFreeSpace && disk.Blocks > 0 {
		severity := Warning
		if free < minFreeSpace {
			severity = Error
		}
		c.report(severity, subject, "%s has only %d MiB free; make room for %d, or choose another place",
			dir, free>>20, advisedFreeSpace>>20)
	}
}
