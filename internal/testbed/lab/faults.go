package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// CableState is the state of the cable (a veth pair) between a host, which is one of the lab's network namespaces,
// and the bridge of a link.
type CableState int

// The states of a cable.
const (
	Connected CableState = iota // frames pass in both directions
	Cut                         // frames vanish in both directions, and the carrier stays
	SendOnly                    // the host can send, but receives only broadcasts
	Unplugged                   // the carrier is gone
	Split                       // the host reaches only other hosts that are Split
)

// SetCableState puts a host's cables on the given links into a state.
func (l *Lab) SetCableState(host string, state CableState, links ...Link) error {
	return l.In("switch", func() (err error) {
		for _, link := range links {
			err = errors.Join(err, setPortState(host, state, link))
		}
		return err
	})
}

// setPortState configures the bridge port of a host's cable. It must run in the switch's namespace.
func setPortState(host string, state CableState, link Link) error {
	port, err := netlink.LinkByName(switchPort(host, link))
	if err != nil {
		return fmt.Errorf("%s has no %s link: %w", host, link, err)
	}
	bridgeName := string(link)
	switch state {
	case Cut:
		return netlink.LinkSetNoMaster(port)
	case Unplugged:
		return netlink.LinkSetDown(port)
	case SendOnly:
		// A bridge that has forgotten the host's address, and does not flood to its port, sends it no unicast frames.
		return errors.Join(netlink.LinkSetLearning(port, false), netlink.LinkSetFlood(port, false), netlink.NeighDel(&netlink.Neigh{
			LinkIndex:    port.Attrs().Index,
			Family:       unix.AF_BRIDGE,
			Flags:        netlink.NTF_MASTER,
			HardwareAddr: hardwareAddress(NodeMAC(host, link)),
		}))
	case Split:
		bridgeName = splitBridge(link)
	case Connected:
		// The port goes back to the link's own bridge.
	}
	bridge, err := netlink.LinkByName(bridgeName)
	if err != nil {
		return err
	}
	return errors.Join(
		netlink.LinkSetMaster(port, bridge),
		netlink.LinkSetLearning(port, true),
		netlink.LinkSetFlood(port, true),
		netlink.LinkSetUp(port),
	)
}

// Isolate implements [Testbed].
func (l *Lab) Isolate(name string) error { return l.setNodeLinks(name, Cut) }

// Heal implements [Testbed].
func (l *Lab) Heal(name string) error { return l.setNodeLinks(name, Connected) }

// setNodeLinks puts all of a node's cables into a state.
func (l *Lab) setNodeLinks(name string, state CableState) error {
	if err := l.checkNode(name); err != nil {
		return err
	}
	if l.Direct {
		return errDirect
	}
	return l.SetCableState(name, state, Links...)
}

// DataDir is where a node keeps its state.
func (l *Lab) DataDir(name string) string { return filepath.Join(l.dir(), name, "data") }

// ShrinkDisk moves a stopped node's data to a file system of its own, with room
// for it to double and for more sessions.
func (l *Lab) ShrinkDisk(name string, sessions int) error {
	data, aside := l.DataDir(name), l.DataDir(name)+".aside"
	const spareBytes, bytesPerSession = 64 << 20, 1 << 10
	size := int64(spareBytes + sessions*bytesPerSession)
	err := filepath.Walk(data, func(_ string, info os.FileInfo, err error) error {
		if err == nil {
			size += 2 * info.Size()
		}
		return err
	})
	renameErr := os.Rename(data, aside)
	mkdirErr := os.Mkdir(data, 0o700)
	if err = errors.Join(err, renameErr, mkdirErr); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", data, "tmpfs", 0, fmt.Sprint("size=", size)); err != nil {
		removeErr := os.Remove(data)
		restoreErr := os.Rename(aside, data)
		return errors.Join(fmt.Errorf("mount a small disk: %w", err), removeErr, restoreErr)
	}
	copyErr := os.CopyFS(data, os.DirFS(aside))
	return errors.Join(copyErr, os.RemoveAll(aside))
}

// FillDisk takes all the free space of a node's file system. It refuses unless ShrinkDisk made that file system.
func (l *Lab) FillDisk(name string) error {
	var disk, parent unix.Stat_t
	var space unix.Statfs_t
	data := l.DataDir(name)
	if err := errors.Join(unix.Stat(data, &disk), unix.Stat(filepath.Dir(data), &parent), unix.Statfs(data, &space)); err != nil {
		return err
	}
	if disk.Dev == parent.Dev {
		return fmt.Errorf("%s has no disk of its own", name)
	}
	// The file is larger than the free space, so the write must fail.
	err := os.WriteFile(filepath.Join(data, "filler"), make([]byte, int64(space.Bfree+1024)*space.Bsize), 0o600)
	if errors.Is(err, unix.ENOSPC) {
		return nil
	}
	return errors.Join(errors.New("the disk did not fill"), err)
}

// RestoreDisk undoes ShrinkDisk and FillDisk, and keeps the stopped node's data.
func (l *Lab) RestoreDisk(name string) error {
	data, aside := l.DataDir(name), l.DataDir(name)+".aside"
	removeErr := os.RemoveAll(filepath.Join(data, "filler"))
	copyErr := os.CopyFS(aside, os.DirFS(data))
	if err := errors.Join(removeErr, copyErr); err != nil {
		return err
	}
	unmountErr := unix.Unmount(data, unix.MNT_DETACH)
	removeErr = os.Remove(data)
	renameErr := os.Rename(aside, data)
	return errors.Join(unmountErr, removeErr, renameErr)
}
