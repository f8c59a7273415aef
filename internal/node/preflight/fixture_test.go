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
	"github.com/bricks/bricks/internal/testbed/testenv"
)

// awkwardName is in every path, so each fix that is run tests the shell quoting too.
const awkwardName = `it's a $(false) "dir"; *`

// machine is a node's configuration and a simulated machine that suits it: network and mount namespaces of the
// test's own, and a directory in place of sysfs. A test breaks one thing, and looks at the findings.
type machine struct {
	*testing.T
	*config.Node
	Options
	dir       string // holds the node's files, and sys/ in place of sysfs
	authority *pki.Authority
}

// newMachine returns a machine on which every check passes. Each of its interfaces is a veth, whose
// other end has the same name with "-2" added.
func newMachine(t *testing.T) *machine {
	if !lab.Permitted() {
		testenv.Skip(t, "the test's namespaces need root or a user namespace; run go test under scripts/as-root.sh")
	}
	testenv.NeedPrograms(t, "bash", "ip", "ethtool")
	runtime.LockOSThread() // never unlocked, so the namespaces end with the test
	m := &machine{T: t, Node: lab.NodeConfig("n1", nil), dir: filepath.Join(t.TempDir(), awkwardName)}
	m.must(unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWNS))
	m.must(unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	m.must(os.Mkdir(m.dir, 0o755))
	m.shell(`chmod 755 ../.. ..
		echo 0 > /proc/sys/net/ipv4/conf/default/forwarding
		ip link set lo up
		for name in access core interconnect control; do
			ip link add $name mtu 1600 numrxqueues 2 numtxqueues 2 type veth peer name $name-2 mtu 1600
			ethtool -L $name rx 1 tx 1; ethtool -K $name rxvlan off; ethtool -K $name-2 tx off txvlan off
			ip link set $name up; ip link set $name-2 up
		done
		ip address add 198.19.0.11/24 dev control`)
	m.DataDir, m.TLS.Dir = m.path("data"), m.path("tls")
	m.Members = []config.Member{{Name: "n1", Address: lab.PeerAddress("n1")}, {Name: "n2", Address: lab.PeerAddress("n2")}}
	var err error
	m.authority, err = pki.NewAuthority(m.path("ca"))
	m.must(err)
	m.issueCertificate("n1", pki.Node, 2*expiryWarning)
	return m
}

func (m *machine) must(err error) {
	if err != nil {
		m.Helper()
		m.Fatal(err)
	}
}

// needRealRoot skips the test in a user namespace.
func (m *machine) needRealRoot() {
	// Only the machine's own user namespace maps every user ID.
	if !strings.Contains(readTrimmed("/proc/self/uid_map"), "4294967295") {
		testenv.Skip(m.T, "XDP and other users' files need real root; a user namespace is not enough")
	}
}

func (m *machine) path(name string) string { return filepath.Join(m.dir, name) }

// issueCertificate replaces the node's TLS credentials.
func (m *machine) issueCertificate(name string, role pki.Role, life time.Duration) {
	m.must(os.RemoveAll(m.TLS.Dir))
	m.must(m.authority.Issue(m.TLS.Dir, pki.Request{Name: name, Role: role, Life: life}))
}

// shell runs a bash script in the machine's directory and namespaces.
func (m *machine) shell(script string) {
	m.Helper()
	command := exec.Command("bash", "-ec", script)
	command.Dir = m.dir
	if output, err := command.CombinedOutput(); err != nil {
		m.Fatalf("%s: %v: %s", script, err, output)
	}
}

// findings runs all checks. It leaves out the findings that depend on the real machine: whether DPDK is
// built in, how many CPUs there are, and what kind of disk.
func (m *machine) findings() []*Finding {
	m.must(m.Complete())
	return slices.DeleteFunc((&checker{Node: m.Node, Options: m.Options, sysfs: m.path("sys")}).run(), func(f *Finding) bool {
		return f.Subject == "driver" || f.Severity == Warning && (f.Subject == "workers" || f.Subject == "data_dir")
	})
}

func (m *machine) wantNoFindings() {
	m.Helper()
	for _, f := range m.findings() {
		m.Errorf("unexpected: %+v", *f)
	}
}

// wantFinding runs all checks, and expects exactly one finding, whose text contains problem.
func (m *machine) wantFinding(severity Severity, problem string) *Finding {
	m.Helper()
	return m.wantOnly(m.findings(), severity, problem)
}

// wantOnly is like wantFinding, for findings that the test has gathered itself.
func (m *machine) wantOnly(findings []*Finding, severity Severity, problem string) *Finding {
	m.Helper()
	if len(findings) != 1 || findings[0].Severity != severity || !strings.Contains(findings[0].Problem, problem) {
		var got strings.Builder
		report{Findings: findings}.write(&got)
		m.Fatalf("want the %s %q, got:\n%s", severity, problem, &got)
	}
	return findings[0]
}

// wantFixable is like wantFinding, and then runs the finding's fix, after which every check must pass.
func (m *machine) wantFixable(severity Severity, problem string) {
	m.Helper()
	m.shell(m.wantFinding(severity, problem).Fix)
	m.wantNoFindings()
}

// dropCapability takes a capability from the test's thread, until restore is called.
func (m *machine) dropCapability(capability int) (restore func()) {
	header := &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var held [2]unix.CapUserData
	m.must(unix.Capget(header, &held[0]))
	fewer := held
	fewer[capability/32].Effective &^= 1 << (capability % 32)
	m.must(unix.Capset(header, &fewer[0]))
	return func() { m.must(unix.Capset(header, &held[0])) }
}
