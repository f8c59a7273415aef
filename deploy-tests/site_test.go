//go:build deploy

package deploytests

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

var (
	siteDir = flag.String("site", "", "use the hosts and packages in this `directory`, or make them there")
	keep    = flag.Bool("keep", false, "leave the hosts of -site running, for another try")
)

const sessions = 1000

// site is a deployment under test: four hosts in a lab's network, and the operator's machine with the example inventory.
type site struct {
	*lab.Lab
	t   *testing.T
	dir string // holds the hosts, the packages and the inventory
}

// openSite boots a new site, or opens the site that an earlier run with -site and -keep left.
func openSite(t *testing.T) site {
	if os.Geteuid() != 0 || !lab.Permitted() {
		testenv.Skip(t, "booting the hosts needs root")
	}
	testenv.NeedPrograms(t, "ansible-playbook", "debootstrap", "systemd-nspawn", "ssh", "ssh-keygen", "dpkg-deb", "ip", "make")
	s := site{t: t, dir: cmp.Or(*siteDir, t.TempDir())}
	t.Setenv(lab.DirVariable, s.path("labs"))
	var err error
	s.Lab, err = lab.Open("deploy")
	isNew := errors.Is(err, lab.ErrNoLab)
	if isNew {
		s.Lab, err = lab.UpWithoutNodes("deploy")
	}
	check(t, err)
	t.Cleanup(s.close)
	if isNew {
		s.create()
	}
	return s
}

func (s site) create() {
	tree := hostTree(s.t)
	write(s.t, s.path("ansible/inventory.yml"), run(s.t, "cat", "../ansible/inventory.yml"))
	run(s.t, "dpkg-deb", "--extract", s.deb("1.0.0"), s.path("operator"))
	run(s.t, "ssh-keygen", "-t", "ed25519", "-N", "", "-f", s.path("key"))
	write(s.t, s.path("known_hosts"), "198.19.0.* "+run(s.t, "cat", filepath.Join(tree, "etc/ssh/ssh_host_ed25519_key.pub")))
	write(s.t, s.path("ssh_config"), fmt.Sprintf(
		"User deployer\nIdentityFile %s\nIdentityAgent none\nUserKnownHostsFile %s\nBatchMode yes\nConnectTimeout 10\n",
		s.path("key"), s.path("known_hosts")))
	s.set("bricks", "bricks_ctl", s.path("operator/usr/bin/bricksctl"))
	s.set("bricks", "bricks_wait_seconds", "120")
	for _, h := range s.hosts() {
		h.create(tree)
		h.boot()
	}
}

func (s site) close() {
	if *keep && *siteDir != "" {
		return
	}
	for _, h := range s.hosts() {
		h.destroy()
	}
	check(s.t, s.Down())
	for _, made := range []string{"hosts", "ansible", "operator", "key"} {
		check(s.t, os.RemoveAll(s.path(made)))
	}
}

func (s site) path(name string) string { return filepath.Join(s.dir, name) }

func (s site) host(name string) host { return host{s, name} }

func (s site) hosts() (all []host) {
	for _, name := range s.Nodes() {
		all = append(all, s.host(name))
	}
	return all
}

// deb returns the path of a Debian package, which it builds if need be. Any options for make mean the DPDK package.
func (s site) deb(version string, options ...string) string {
	name := "bricks"
	if len(options) > 0 {
		name = "bricks-dpdk"
	}
	path := s.path(fmt.Sprintf("dist/%s_%s_%s.deb", name, version, runtime.GOARCH))
	if _, err := os.Stat(path); err != nil {
		run(s.t, "make", append([]string{"-C", "..", "package", "VERSION=" + version, "DIST=" + s.path("dist")}, options...)...)
	}
	return path
}

// variable returns the path of the file that overrides an inventory variable.
func (s site) variable(owner, name string) string {
	kind := "host_vars"
	if owner == "bricks" {
		kind = "group_vars"
	}
	return s.path(filepath.Join("ansible", kind, owner, name+".yml"))
}

// set overrides a variable of the inventory, for a host or for the group "bricks".
func (s site) set(owner, name, yaml string) { write(s.t, s.variable(owner, name), name+": "+yaml+"\n") }

func (s site) unset(owner, name string) { check(s.t, os.Remove(s.variable(owner, name))) }

// asOperator runs a command on the lab's control network, and returns all that it printed.
func (s site) asOperator(command *exec.Cmd) (string, error) {
	var printed strings.Builder
	command.Stdout, command.Stderr = &printed, &printed
	err := s.In("ctl", command.Start)
	if err == nil {
		err = command.Wait()
	}
	return strings.TrimSpace(printed.String()), err
}

func (s site) tryPlaybook(name string, args ...string) (string, error) {
	command := exec.Command("ansible-playbook", append([]string{"--inventory", s.path("ansible/inventory.yml"), name}, args...)...)
	command.Dir = "../ansible"
	command.Env = append(os.Environ(), "LC_ALL=C.UTF-8", "ANSIBLE_NOCOLOR=1", "ANSIBLE_HOME="+s.path("ansible/home"),
		"ANSIBLE_SSH_COMMON_ARGS=-F "+s.path("ssh_config"), "ANSIBLE_SSH_CONTROL_PATH_DIR="+s.path("ssh"))
	begun := time.Now()
	printed, err := s.asOperator(command)
	s.t.Logf("%s %s took %.0f s", name, strings.Join(args, " "), time.Since(begun).Seconds())
	write(s.t, s.path("playbook.log"), printed)
	return printed, err
}

func (s site) playbook(name string, args ...string) string {
	s.t.Helper()
	printed, err := s.tryPlaybook(name, args...)
	if err != nil {
		s.t.Fatalf("%v\n%s", err, printed)
	}
	return printed
}

func (s site) playbookFails(reason, name string, args ...string) {
	s.t.Helper()
	printed, err := s.tryPlaybook(name, args...)
	if err == nil {
		s.t.Fatalf("it succeeded:\n%s", printed)
	}
	mustHave(s.t, printed, reason)
}

// DialAPI implements [lab.Testbed], with the credentials that the playbook made.
func (s site) DialAPI(ctx context.Context, address string) (net.Conn, error) {
	dial, err := client.Secure(s.Dial, s.path("ansible/credentials/admin"))
	if err != nil {
		return nil, err
	}
	return dial(ctx, address)
}

func (s site) await(accept func(*api.Status) bool) *api.Status {
	s.t.Helper()
	cluster, err := lab.Connect(s)
	check(s.t, err)
	defer cluster.Close()
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	status, err := cluster.Await(ctx, accept)
	check(s.t, err)
	return status
}

// mustBeHealthy returns the status of a cluster that must be healthy now, with this many nodes, all serving.
func (s site) mustBeHealthy(nodes int) *api.Status {
	s.t.Helper()
	status := s.await(func(*api.Status) bool { return true })
	for _, node := range status.Nodes {
		if node.State != api.StateServing || !status.Healthy || len(status.Nodes) != nodes {
			s.t.Fatalf("%s is %s, among %d nodes: %q", node.Name, node.State, len(status.Nodes), status.Problems)
		}
	}
	return status
}

// underTraffic does work while checked packets flow, and then checks every session.
func (s site) underTraffic(work func()) sim.Tally {
	s.t.Helper()
	load, err := sim.NewLoad(s.t.Context(), s, sim.Options{Sessions: sessions, Rate: 1000, Size: "imix", Family: "mixed"})
	check(s.t, err)
	defer func() { check(s.t, load.Close(true)) }()
	traffic := load.Start(s.t.Context())
	stop := sync.OnceValues(traffic.Stop)
	defer stop() //nolint:errcheck // work has failed, or it is checked below
	work()
	result, err := stop()
	check(s.t, err)
	s.t.Logf("%+v", result.Tally)
	if sweep := load.Sweep(s.t.Context()); !sweep.Clean() {
		s.t.Errorf("afterwards: %+v", sweep)
	}
	return result.Tally
}

// withoutLoss does work under traffic, of which no packet may be lost.
func (s site) withoutLoss(work func()) {
	s.t.Helper()
	if tally := s.underTraffic(work); !tally.Clean() {
		s.t.Errorf("%+v", tally)
	}
}

// restartingOnly does work, which must restart exactly the named nodes.
func (s site) restartingOnly(names []string, work func()) {
	s.t.Helper()
	before := map[string]string{}
	for _, h := range s.hosts() {
		before[h.name] = h.service("InvocationID")
	}
	work()
	for _, h := range s.hosts() {
		if restarted := h.service("InvocationID") != before[h.name]; restarted != slices.Contains(names, h.name) {
			s.t.Errorf("%s restarted: %v", h.name, restarted)
		}
	}
}
