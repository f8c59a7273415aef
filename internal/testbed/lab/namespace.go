package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port/netdev"
	"github.com/bricks/bricks/internal/inet"
)

// namespaceDir is where iproute2 keeps named namespaces, so `ip netns` sees ours.
const namespaceDir = "/run/netns"

// namespace returns the name of a host's network namespace. A host is one simulated machine: a node, the router,
// the switch, "ran" for the base stations, "net" for the servers, or "ctl" for the operator.
func (l *Lab) namespace(host string) string { return l.Name + "-" + host }

// onOwnThread runs work on a thread whose namespace it may change.
func onOwnThread(work func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		home, err := netns.Get()
		if err != nil {
			done <- err
			return
		}
		defer home.Close()
		err = work()
		// A thread that cannot get back stays locked, and so ends with this goroutine.
		restoreErr := netns.Set(home)
		if restoreErr == nil {
			runtime.UnlockOSThread()
		}
		done <- err
	}()
	return <-done
}

// In runs work in a host's namespace. Sockets and processes that it opens stay there.
func (l *Lab) In(host string, work func() error) error {
	target, err := netns.GetFromName(l.namespace(host))
	if errors.Is(err, fs.ErrNotExist) || filepath.Base(host) != host {
		return fmt.Errorf("lab %s has no host %q; it has %s", l.Name, host, strings.Join(l.hosts(), ", "))
	} else if err != nil {
		return err
	}
	defer target.Close()
	return onOwnThread(func() error {
		if err := netns.Set(target); err != nil {
			return fmt.Errorf("enter %s: %w", l.namespace(host), err)
		}
		return work()
	})
}

// ipStack says which IP versions a namespace's kernel speaks on its interfaces.
type ipStack int

const (
	ipv4Only ipStack = iota
	dualStack
)

// createHost makes a host's network namespace.
func (l *Lab) createHost(host string, stack ipStack) error {
	return onOwnThread(func() error {
		created, err := netns.NewNamed(l.namespace(host))
		if err != nil {
			return fmt.Errorf("create namespace %s: %w", l.namespace(host), err)
		}
		return errors.Join(created.Close(), prepareHost(stack))
	})
}

// prepareHost sets up the calling thread's new namespace. It brings up the loopback device, and turns off
// reverse path filtering and duplicate address detection.
func prepareHost(stack ipStack) error {
	values := map[string]string{"ipv4/conf/all/rp_filter": "0", "ipv4/conf/default/rp_filter": "0", "ipv6/conf/default/accept_dad": "0"}
	if stack == ipv4Only {
		values["ipv6/conf/default/disable_ipv6"] = "1"
	}
	return errors.Join(sysctl(values), configureDevice("lo"))
}

// deleteHost removes a host's network namespace, if it exists.
func (l *Lab) deleteHost(host string) error {
	path := filepath.Join(namespaceDir, l.namespace(host))
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := netns.DeleteNamed(l.namespace(host)); err == nil {
		return nil
	}
	return os.Remove(path) // the file exists, but no namespace was ever mounted on it
}

// sysctl writes values below /proc/sys/net, in the calling thread's namespace.
func sysctl(values map[string]string) (err error) {
	for name, value := range values {
		err = errors.Join(err, os.WriteFile("/proc/sys/net/"+name, []byte(value), 0))
	}
	return err
}

// vethEnd describes one end of a veth pair.
type vethEnd struct {
	host, device string
	mac          inet.MAC // 0 lets the kernel choose
	addresses    []string // in CIDR notation
}

// hardwareAddress converts an Ethernet address for netlink. Zero becomes nil.
func hardwareAddress(mac inet.MAC) net.HardwareAddr {
	if mac == 0 {
		return nil
	}
	address := make(net.HardwareAddr, 6)
	mac.Put(address)
	return address
}

// cable joins two hosts with a veth pair. It turns off the checksum and VLAN offloads,
// so that frames arrive complete, as from a real wire.
func (l *Lab) cable(a, b vethEnd, mtu int) error {
	far, err := netns.GetFromName(l.namespace(b.host))
	if err != nil {
		return err
	}
	defer far.Close()
	err = l.In(a.host, func() error {
		attributes := netlink.NewLinkAttrs()
		attributes.Name, attributes.MTU, attributes.HardwareAddr = a.device, mtu, hardwareAddress(a.mac)
		if l.Direct || l.Driver == "afxdp" && NodeNumber(a.host) > 0 {
			attributes.NumRxQueues, attributes.NumTxQueues = l.Workers, l.Workers
		}
		pair := netlink.NewVeth(attributes)
		pair.PeerName, pair.PeerHardwareAddr, pair.PeerNamespace = b.device, hardwareAddress(b.mac), netlink.NsFd(far)
		return netlink.LinkAdd(pair)
	})
	for _, e := range []vethEnd{a, b} {
		if err == nil {
			err = l.In(e.host, func() error {
				offloadErr := netdev.Disable(e.device, netdev.TxChecksum, netdev.TxVLAN)
				return errors.Join(offloadErr, configureDevice(e.device, e.addresses...))
			})
		}
	}
	if err != nil {
		return fmt.Errorf("connect %s to %s: %w", a.host, b.host, err)
	}
	return nil
}

// configureDevice gives a device addresses and brings it up.
func configureDevice(device string, addresses ...string) error {
	link, err := netlink.LinkByName(device)
	if err != nil {
		return err
	}
	for _, text := range addresses {
		address, err := netlink.ParseAddr(text)
		if err == nil {
			address.Flags = unix.IFA_F_NODAD
			err = netlink.AddrAdd(link, address)
		}
		if err != nil {
			return fmt.Errorf("address %s: %w", text, err)
		}
	}
	return netlink.LinkSetUp(link)
}

// setRoute sets the route to a prefix through one device: over the gateways, by
// ECMP if there are several, or directly if there are none.
func setRoute(prefix, device string, gateways ...string) error {
	link, err := netlink.LinkByName(device)
	if err != nil {
		return err
	}
	r := &netlink.Route{}
	_, r.Dst, err = net.ParseCIDR(prefix)
	if err != nil {
		return err
	}
	for _, gateway := range gateways {
		r.MultiPath = append(r.MultiPath, &netlink.NexthopInfo{LinkIndex: link.Attrs().Index, Gw: net.ParseIP(gateway)})
	}
	if len(gateways) == 0 {
		r.LinkIndex = link.Attrs().Index
	}
	if err := netlink.RouteReplace(r); err != nil {
		return fmt.Errorf("route to %s: %w", prefix, err)
	}
	return nil
}
