package preflight

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/internal/pki"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// hostile is in every path, so each fix that is run tests the quoting too.
const hostile = `it's a $(false) "dir"; *`

// rig is a lab node's configuration, on a machine that suits it: namespaces of the
// test's own, and a directory in place of sysfs.
type rig struct {
	*testing.T
	*config.Node
	Options
	dir       string
	authority *pki.Authority
}

func newRig(t *testing.T) *rig {
	runtime.LockOSThread() // for good, so the namespaces end with the test
	r := &rig{T: t, Node: lab.NodeConfig("n1", nil), dir: filepath.Join(t.TempDir(), hostile)}
	r.must(unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWNS))
	r.must(unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	r.must(os.Mkdir(r.dir, 0o755))
	r.shell(`chmod 755 ../.. ..
		echo 0 > /proc/sys/net/ipv4/conf/default/forwarding
		ip link set lo up
		for name in access core interconnect control; do
			ip link add $name mtu 1600 numrxqueues 2 numtxqueues 2 type veth peer name $name-2 mtu 1600
			ethtool -L $name rx 1 tx 1; ethtool -K $name rxvlan off; ethtool -K $name-2 tx off txvlan off
			ip link set $name up; ip link set $name-2 up
		done
		ip address add 198.19.0.11/24 dev control`)
	r.DataDir, r.TLS.Dir = r.path("data"), r.path("tls")
	r.Members = []config.Member{{Name: "n1", Address: lab.PeerAddress("n1")}, {Name: "n2", Address: lab.PeerAddress("n2")}}
	var err error
	r.authority, err = pki.NewAuthority(r.path("ca"))
	r.must(err)
	r.issue("n1", pki.Node, 2*renewWithin)
	return r
}

func (r *rig) must(err error) {
	if err != nil {
		r.Helper()
		r.Fatal(err)
	}
}

func (r *rig) needMachinesRoot() {
	if !strings.Contains(readSetting("/proc/self/uid_map"), "4294967295") {
		r.Skip("a user namespace has no XDP, and no other users")
	}
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) issue(name string, role pki.Role, life time.Duration) {
	r.must(os.RemoveAll(r.TLS.Dir))
	r.must(r.authority.Issue(r.TLS.Dir, pki.Request{Name: name, Role: role, Life: life}))
}

func (r *rig) shell(script string) {
	r.Helper()
	command := exec.Command("bash", "-ec", script)
	command.Dir = r.dir
	if output, err := command.CombinedOutput(); err != nil {
		r.Fatalf("%s: %v: %s", script, err, output)
	}
}

// findings leaves out what the test cannot arrange.
func (r *rig) findings() []*Finding {
	r.must(r.Complete())
	return slices.DeleteFunc((&checker{Node: r.Node, Options: r.Options, sys: r.path("sys")}).run(), func(f *Finding) bool {
		return f.Subject == "driver" || f.Severity == Warning && (f.Subject == "workers" || f.Subject == "data_dir")
	})
}

func (r *rig) passes() {
	r.Helper()
	for _, f := range r.findings() {
		r.Errorf("unexpected: %+v", *f)
	}
}

// finds wants one finding, and no other.
func (r *rig) finds(severity Severity, problem string) *Finding {
	r.Helper()
	return r.only(r.findings(), severity, problem)
}

func (r *rig) only(findings []*Finding, severity Severity, problem string) *Finding {
	r.Helper()
	if len(findings) != 1 || findings[0].Severity != severity || !strings.Contains(findings[0].Problem, problem) {
		var got strings.Builder
		report{Findings: findings}.write(&got)
		r.Fatalf("want the %s %q, got:\n%s", severity, problem, &got)
	}
	return findings[0]
}

// mends also runs the finding's fix, after which all must be well.
func (r *rig) mends(severity Severity, problem string) {
	r.Helper()
	r.shell(r.finds(severity, problem).Fix)
	r.passes()
}

// drop takes a capability from the test's thread, until the function that it returns is called.
func (r *rig) drop(capability int) (restore func()) {
	header := &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var held [2]unix.CapUserData
	r.must(unix.Capget(header, &held[0]))
	fewer := held
	fewer[capability/32].Effective &^= 1 << (capability % 32)
	r.must(unix.Capset(header, &fewer[0]))
	return func() { r.must(unix.Capset(header, &held[0])) }
}
