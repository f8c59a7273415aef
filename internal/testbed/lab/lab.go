package lab

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/api"
)

// DirVariable names the environment variable that overrides where labs keep their nodes' files.
const DirVariable = "BRICKS_LAB_DIR"

// formatVersion is the version of lab.json's format.
const formatVersion = 1

// Lab is a cluster and its network, in network namespaces. It is the [Testbed] whose nodes are real processes. Its
// fields are saved in lab.json, so that later commands can open the lab.
type Lab struct {
	Version  int               `json:"version"`
	Name     string            `json:"name"`
	Members  []string          `json:"nodes"`    // the nodes' names
	Driver   string            `json:"driver"`   // afpacket, afxdp or dpdk
	Workers  int               `json:"workers"`  // forwarding threads in each node
	Direct   bool              `json:"direct"`   // whether the lab has no router; see Options.Direct
	Settings map[string]string `json:"settings"` // cluster settings that override the lab's defaults
	Binary   string            `json:"binary"`   // the path of bricks-node
}

// Options describe a lab to build. Zero values mean four afpacket nodes.
type Options struct {
	Name     string
	Nodes    int
	Driver   string
	Workers  int
	Settings map[string]string
	// Direct leaves out the router, for benchmarks: the only node's access (N3) and core (N6) links go straight to the
	// simulator.
	Direct bool
	// Binary is the path of bricks-node. If it is empty, Up looks beside this program, then in PATH.
	Binary string
}

// validName matches a lab's name, which becomes part of file names and namespace names.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,47}$`)

// newLab returns an empty Lab, after checking its name and this process's privileges.
func newLab(name string) (*Lab, error) {
	if !validName.MatchString(name) {
		return nil, fmt.Errorf("the lab name %q must be up to 48 letters, digits, dashes and underscores", name)
	}
	if !Permitted() {
		return nil, errors.New("the lab needs root, to make network namespaces; `epcsim run` and `make demo` work without")
	}
	return &Lab{Version: formatVersion, Name: name}, nil
}

// dir returns the directory that holds lab.json and the nodes' files.
func (l *Lab) dir() string {
	return filepath.Join(cmp.Or(os.Getenv(DirVariable), "/var/lib/bricks-lab"), l.Name)
}

// createDir makes the lab's directory, and fails if it exists.
func (l *Lab) createDir() error {
	parentErr := os.MkdirAll(filepath.Dir(l.dir()), 0o700)
	return errors.Join(parentErr, os.Mkdir(l.dir(), 0o700))
}

// Up builds a lab, and returns once its cluster is healthy.
func Up(ctx context.Context, options Options) (*Lab, error) {
	l, err := newLab(options.Name)
	if err != nil {
		return nil, err
	}
	l.Driver = cmp.Or(options.Driver, "afpacket")
	l.Workers = cmp.Or(options.Workers, 1)
	l.Settings = options.Settings
	l.Direct = options.Direct
	if options.Nodes < 0 || options.Nodes > MaxNodes {
		return nil, fmt.Errorf("a lab has 1 to %d nodes", MaxNodes)
	}
	if l.Direct && (options.Nodes != 1 || l.Workers != 1) {
		return nil, errors.New("a direct lab has one node, with one worker")
	}
	for n := range cmp.Or(options.Nodes, 4) {
		l.Members = append(l.Members, NodeName(n+1))
	}
	l.Binary, err = findNodeBinary(options.Binary)
	if err != nil {
		return nil, err
	}
	// Making one node's configuration checks the driver and the settings, before anything is built.
	if _, err := l.config(l.Members[0]); err != nil {
		return nil, err
	}
	for _, host := range l.hosts() {
		if _, err := os.Lstat(filepath.Join(namespaceDir, l.namespace(host))); err == nil {
			return nil, fmt.Errorf("the namespace %s exists; if it is a lab's, run `epcsim lab down --name %s`", l.namespace(host), l.Name)
		}
	}
	if err := l.createDir(); errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("lab %s exists; run `epcsim lab down --name %[1]s` first", l.Name)
	} else if err != nil {
		return nil, err
	}
	if err := l.build(ctx); err != nil {
		return nil, errors.Join(err, l.Down())
	}
	return l, nil
}

// UpWithoutNodes builds the network of a lab of four nodes, but starts no node. The caller
// runs what it likes in the nodes' namespaces.
func UpWithoutNodes(name string) (*Lab, error) {
	l, err := newLab(name)
	if err != nil {
		return nil, err
	}
	for n := range 4 {
		l.Members = append(l.Members, NodeName(n+1))
	}
	if err := l.createDir(); err != nil {
		return nil, err
	}
	if err := runSteps(l.save, l.buildNetwork); err != nil {
		return nil, errors.Join(err, l.Down())
	}
	return l, nil
}

// build makes the lab's files and network, and starts its nodes.
func (l *Lab) build(ctx context.Context) error {
	saveErr := l.save()
	if err := errors.Join(saveErr, l.createAuthority()); err != nil {
		return err
	}
	if err := l.buildNetwork(); err != nil {
		return err
	}
	return l.startAndAwait(ctx, l.Members, (*api.Status).GetHealthy)
}

// findNodeBinary returns the absolute path of bricks-node: the given one, or else one beside this program or in PATH.
func findNodeBinary(given string) (string, error) {
	self, _ := os.Executable()
	for _, candidate := range []string{cmp.Or(given, filepath.Join(filepath.Dir(self), "bricks-node")), cmp.Or(given, "bricks-node")} {
		if path, err := exec.LookPath(candidate); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", errors.New("bricks-node is neither beside this program nor in PATH; run `make build`")
}

// save writes the lab's description to lab.json, for Open.
func (l *Lab) save() error {
	content, err := json.MarshalIndent(l, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(l.dir(), "lab.json"), content, 0o600)
}

// ErrNoLab means that Open found no lab of that name.
var ErrNoLab = errors.New("there is no such lab")

// Open returns a lab that an earlier Up has built, from its lab.json.
func Open(name string) (*Lab, error) {
	l, err := newLab(name)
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
	if err == nil && l.Version != formatVersion {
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
		err = errors.Join(err, l.destroyNode(name))
	}
	for _, host := range fixedHosts {
		err = errors.Join(err, l.deleteHost(host))
	}
	return errors.Join(err, os.RemoveAll(l.dir()))
}

// destroyNode kills a node, and deletes its namespace and its files. Unlike RemoveMachine, it leaves the node in
// Members, and leaves its veth pairs for the kernel to delete.
func (l *Lab) destroyNode(name string) error {
	err := l.Kill(name)
	if errors.Is(err, ErrNotRunning) {
		err = nil
	}
	_ = unix.Unmount(l.DataDir(name), unix.MNT_DETACH) // it is a mount only after ShrinkDisk
	return errors.Join(err, l.deleteHost(name), os.RemoveAll(filepath.Dir(l.DataDir(name))))
}

// AddMachine adds the "machine" for one more node: a namespace, with veth pairs to the lab's switch. It is up to the
// caller to start the node, admit it to the cluster and route traffic to it.
func (l *Lab) AddMachine() (name string, err error) {
	for n := 1; name == "" || slices.Contains(l.Members, name); n++ {
		name = NodeName(n)
		if n > MaxNodes {
			return "", fmt.Errorf("a lab has at most %d nodes", MaxNodes)
		}
	}
	l.Members = append(l.Members, name)
	saveErr := l.save()
	return name, errors.Join(saveErr, l.attachNode(name))
}

// RemoveMachine undoes AddMachine, in a lab that stays up: it deletes the node's veth pairs, destroys the node, and
// drops it from lab.json. It is up to the caller to remove the node from the cluster and from the routes.
func (l *Lab) RemoveMachine(name string) error {
	// Deleting the veth pairs frees their names now; the kernel would delete them with the namespace only later.
	err := l.In("switch", func() (err error) {
		for _, link := range Links {
			err = errors.Join(err, netlink.LinkDel(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: switchPort(name, link)}}))
		}
		return err
	})
	err = errors.Join(err, l.destroyNode(name))
	l.Members = slices.DeleteFunc(slices.Clone(l.Members), func(member string) bool { return member == name })
	return errors.Join(err, l.save())
}

// Nodes returns the names of the lab's nodes, whether or not they are running.
func (l *Lab) Nodes() []string { return slices.Clone(l.Members) }

// checkNode returns an error unless the lab has a node of that name.
func (l *Lab) checkNode(name string) error {
	if !slices.Contains(l.Members, name) {
		return fmt.Errorf("lab %s has no node %q; it has %s", l.Name, name, strings.Join(l.Members, ", "))
	}
	return nil
}
