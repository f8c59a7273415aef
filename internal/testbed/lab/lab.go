package lab

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afpacket"
	"github.com/bricks/bricks/internal/inet"
)

// DirVariable overrides where labs keep their nodes' files.
const DirVariable = "BRICKS_LAB_DIR"

const stateVersion = 1

// Lab is a lab's description. It is stored, so that later commands find the lab.
type Lab struct {
	Version  int               `json:"version"`
	Name     string            `json:"name"`
	Members  []string          `json:"nodes"`
	Driver   string            `json:"driver"`
	Workers  int               `json:"workers"`
	Direct   bool              `json:"direct"`
	Settings map[string]string `json:"settings"`
	Binary   string            `json:"binary"`
}

// Options describe a lab to build. Zero values mean four afpacket nodes.
type Options struct {
	Name     string
	Nodes    int
	Driver   string
	Workers  int
	Settings map[string]string
	// Direct cables the only node's access and core links straight to the simulator.
	Direct bool
	// Binary is bricks-node. If empty, it is looked for beside this program, then in PATH.
	Binary string
}

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,47}$`)

func named(name string) (*Lab, error) {
	if !validName.MatchString(name) {
		return nil, fmt.Errorf("the lab name %q must be up to 48 letters, digits, dashes and underscores", name)
	}
	if !Permitted() {
		return nil, errors.New("the lab needs root, to make network namespaces; `epcsim run` and `make demo` work without")
	}
	return &Lab{Version: stateVersion, Name: name}, nil
}

func (l *Lab) dir() string {
	return filepath.Join(cmp.Or(os.Getenv(DirVariable), "/var/lib/bricks-lab"), l.Name)
}

// Up builds a lab, and returns once its cluster is healthy.
func Up(ctx context.Context, options Options) (*Lab, error) {
	l, err := named(options.Name)
	if err != nil {
		return nil, err
	}
	l.Driver, l.Workers, l.Settings = cmp.Or(options.Driver, "afpacket"), cmp.Or(options.Workers, 1), options.Settings
	if options.Nodes < 0 || options.Nodes > MaxNodes {
		return nil, fmt.Errorf("a lab has 1 to %d nodes", MaxNodes)
	}
	if l.Direct = options.Direct; l.Direct && (options.Nodes != 1 || l.Workers != 1) {
		return nil, errors.New("a direct lab has one node, with one worker")
	}
	for n := range cmp.Or(options.Nodes, 4) {
		l.Members = append(l.Members, NodeName(n+1))
	}
	if l.Binary, err = findNodeBinary(options.Binary); err != nil {
		return nil, err
	}
	if _, err := l.config(l.Members[0]); err != nil {
		return nil, err
	}
	for _, host := range l.hosts() {
		if _, err := os.Lstat(filepath.Join(namespaceDir, l.namespace(host))); err == nil {
			return nil, fmt.Errorf("the namespace %s exists; if it is a lab's, run `epcsim lab down --name %s`", l.namespace(host), l.Name)
		}
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(l.dir()), 0o700), os.Mkdir(l.dir(), 0o700)); errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("lab %s exists; run `epcsim lab down --name %[1]s` first", l.Name)
	} else if err != nil {
		return nil, err
	}
	if err := l.build(ctx); err != nil {
		return nil, errors.Join(err, l.Down())
	}
	return l, nil
}

func (l *Lab) build(ctx context.Context) error {
	if err := errors.Join(l.save(), l.foundAuthority()); err != nil {
		return err
	}
	if err := l.buildNetwork(); err != nil {
		return err
	}
	return l.startAndAwait(ctx, l.Members, (*api.Status).GetHealthy)
}

func findNodeBinary(given string) (string, error) {
	self, _ := os.Executable()
	for _, candidate := range []string{cmp.Or(given, filepath.Join(filepath.Dir(self), "bricks-node")), cmp.Or(given, "bricks-node")} {
		if path, err := exec.LookPath(candidate); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", errors.New("bricks-node is neither beside this program nor in PATH; run `make build`")
}

func (l *Lab) save() error {
	content, err := json.MarshalIndent(l, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(l.dir(), "lab.json"), content, 0o600)
}

// ErrNoLab means that Open found no lab of that name.
var ErrNoLab = errors.New("there is no such lab")

// Open finds a lab that is up.
func Open(name string) (*Lab, error) {
	l, err := named(name)
	if err != nil {
		return nil, err
	}
	content, err := os.ReadFile(filepath.Join(l.dir(), "lab.json"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w; `epcsim lab up --name %[1]s` makes it", name, ErrNoLab)
	}
	if err == nil {
		err = json.Unmarshal(content, l)
	}
	if err == nil && l.Version != stateVersion {
		err = fmt.Errorf("its description has version %d", l.Version)
	}
	if err != nil {
		return nil, fmt.Errorf("lab %s: %w", name, err)
	}
	return l, nil
}

// Down kills the nodes, and removes the namespaces and all data.
func (l *Lab) Down() (err error) {
	for _, name := range l.Members {
		err = errors.Join(err, l.removeNode(name))
	}
	for _, host := range fixedHosts {
		err = errors.Join(err, l.deleteHost(host))
	}
	return errors.Join(err, os.RemoveAll(l.dir()))
}

func (l *Lab) removeNode(name string) error {
	err := l.Kill(name)
	if errors.Is(err, ErrNotRunning) {
		err = nil
	}
	_ = unix.Unmount(l.DataDir(name), unix.MNT_DETACH) // it is a mount only after ShrinkDisk
	return errors.Join(err, l.deleteHost(name), os.RemoveAll(filepath.Dir(l.DataDir(name))))
}

// AddMachine cables one more node, which is not yet started, admitted or routed to.
func (l *Lab) AddMachine() (name string, err error) {
	for n := 1; name == "" || slices.Contains(l.Members, name); n++ {
		if name = NodeName(n); n > MaxNodes {
			return "", fmt.Errorf("a lab has at most %d nodes", MaxNodes)
		}
	}
	l.Members = append(l.Members, name)
	return name, errors.Join(l.save(), l.attachNode(name))
}

// RemoveMachine takes a node's machine out of the lab.
func (l *Lab) RemoveMachine(name string) error {
	// Deleting the cables frees their names now; the namespace would take its time.
	err := l.In("switch", func() (err error) {
		for _, link := range Links {
			err = errors.Join(err, netlink.LinkDel(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: switchPort(name, link)}}))
		}
		return err
	})
	err = errors.Join(err, l.removeNode(name))
	l.Members = slices.DeleteFunc(slices.Clone(l.Members), func(member string) bool { return member == name })
	return errors.Join(err, l.save())
}

// Nodes implements [Testbed].
func (l *Lab) Nodes() []string { return slices.Clone(l.Members) }

func (l *Lab) checkNode(name string) error {
	if !slices.Contains(l.Members, name) {
		return fmt.Errorf("lab %s has no node %q; it has %s", l.Name, name, strings.Join(l.Members, ", "))
	}
	return nil
}

// Dial implements [Testbed]: it connects from ctl.
func (l *Lab) Dial(ctx context.Context, address string) (conn net.Conn, err error) {
	err = l.In("ctl", func() error {
		conn, err = new(net.Dialer).DialContext(ctx, "tcp", address)
		return err
	})
	return conn, err
}

// ListenUDP implements [Testbed]: it listens on ctl.
func (l *Lab) ListenUDP(address netip.AddrPort) (socket inet.Socket, err error) {
	err = l.In("ctl", func() error {
		socket, err = inet.Listen(address, nil)
		return err
	})
	return socket, err
}

// OpenWire implements [Testbed].
func (l *Lab) OpenWire() (port.Driver, error) {
	if l.Direct {
		return l.openDirectWire()
	}
	return l.openDevices([2]string{"ran", "eth0"}, [2]string{"net", "eth0"})
}

// OpenTap shows the frames that reach a node's access (device 0) and core (1) links.
func (l *Lab) OpenTap(name string) (port.Driver, error) {
	if l.Driver != "afxdp" || NodeNumber(name) == 0 {
		return l.openDevices([2]string{name, string(Access)}, [2]string{name, string(Core)})
	}
	// XDP takes frames before a socket can see them, so this watches them leave the switch.
	driver, err := l.openDevices([2]string{"switch", switchPort(name, Access)}, [2]string{"switch", switchPort(name, Core)})
	if err != nil {
		return nil, err
	}
	if err := driver.SeeOutgoing(); err != nil {
		return nil, errors.Join(err, driver.Close())
	}
	return switchTap{driver, name}, nil
}

// switchTap has the addresses of the node whose frames it shows.
type switchTap struct {
	port.Driver
	node string
}

func (t switchTap) MAC(id port.ID) inet.MAC { return NodeMAC(t.node, Links[id]) }

// openDevices takes each device's host and name.
func (l *Lab) openDevices(devices ...[2]string) (*afpacket.Driver, error) {
	config := port.Config{Queues: 1}
	for _, device := range devices {
		config.Devices = append(config.Devices, port.Device{Name: device[1], MTU: MTU})
	}
	return afpacket.OpenWithin(config, func(id port.ID, open func() error) error { return l.In(devices[id][0], open) })
}
