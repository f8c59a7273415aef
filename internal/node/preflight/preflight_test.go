package preflight

import (
	"bytes"
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/internal/pki"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

// Most of these tests begin with a simulated machine on which every check passes. They break one thing
// in it or in the configuration, and expect exactly one finding. wantFixable also runs that finding's fix.

func TestEachFixCorrectsItsProblem(t *testing.T) {
	m := newMachine(t)
	m.wantNoFindings()
	for _, c := range []struct {
		breakWith string
		severity  Severity
		problem   string
	}{
		{"ip link set core down", Error, "core is down"},
		{"ip link set interconnect mtu 1599", Error, "needs 1600"},
		{"ip address add 198.18.10.11/24 dev access", Error, "198.18.10.11/24 on access"},
		{"ip address add 2001:db8:20::11/64 dev core", Error, "2001:db8:20::11/64 on core"},
		{"echo 1 > /proc/sys/net/ipv4/conf/core/forwarding", Warning, "leave twice"},
		{"ethtool -K access gro on", Warning, "gro on; the node turns it off"},
		{"ethtool -K access-2 tx on", Warning, "access-2 has tx on"},
		{"mkdir -p sys/kernel/mm/transparent_hugepage; cd $_; echo 'always madvise [never]' > enabled", Warning, "transparent"},
		{"chmod 644 tls/tls.key", Warning, "open to every user"},
	} {
		m.shell(c.breakWith)
		m.wantFixable(c.severity, c.problem)
	}
	if exists(m.DataDir) {
		t.Error("checking made the data directory")
	}
}

func TestInterfaces(t *testing.T) {
	m := newMachine(t)
	m.shell("ip link set core-2 down")
	m.wantFinding(Error, "core has no carrier")
	m.Links.Core.Device = "lo"
	m.wantFinding(Error, "not an Ethernet")
	m.Links.Core.Device = "a'$(b)"
	m.wantFinding(Error, "no interface")
	m.shell(`ip link set core down name "a'\$(b)"; ip link set core-2 up`)
	m.wantFixable(Error, "is down")
}

func TestXDP(t *testing.T) {
	m := newMachine(t)
	m.needRealRoot()
	m.Driver = "afxdp"
	m.shell("ethtool -L core rx 2 tx 2")
	m.wantFixable(Error, "2 queues in")
	m.shell("ethtool -K core rxvlan on")
	m.wantFixable(Warning, "rxvlan on")
	m.shell("ethtool -K core-2 txvlan on")
	m.wantFixable(Warning, "txvlan on")

	ports := m.Ports()
	ports.Devices = ports.Devices[:1]
	driver, err := afxdp.Open(ports)
	m.must(err)
	m.wantFinding(Error, "XDP program already")
	m.Running = true
	m.wantNoFindings()
	m.must(driver.Close())

	var limit unix.Rlimit
	m.must(unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit))
	defer unix.Setrlimit(unix.RLIMIT_MEMLOCK, &limit) //nolint:errcheck // it restores the earlier limit
	m.must(unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: min(limit.Cur, 8<<20), Max: limit.Max}))
	restore := m.dropCapability(unix.CAP_IPC_LOCK)
	m.wantFinding(Error, "lacks CAP_IPC_LOCK")
	restore()

	m.shell("ip link set interconnect mtu 4000")
	m.Links.Interconnect.MTU = 4000
	m.wantFinding(Error, "an MTU of up to 3694")
}

func TestDPDK(t *testing.T) {
	m := newMachine(t)
	const address = "0000:3b:00.0"
	m.Driver, m.Links.Access.Device, m.Links.Core.Device, m.Links.Interconnect.Device = "dpdk", address, "net_af_packet0", "net_memif0"
	m.EAL = []string{"--no-huge", "--in-memory", "--vdev=net_af_packet0,iface=core", "--vdev", "net_memif0,role=server"}
	m.wantFinding(Error, "no PCI device")
	m.shell("mkdir -p sys/bus/pci/devices/" + address + "; ln -s ../../drivers/ixgbe $_/driver")
	if fix := m.wantFinding(Error, "not bound").Fix; fix != "modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci "+address {
		t.Error(fix)
	}
	m.shell("ln -sfn ../../drivers/vfio-pci sys/bus/pci/devices/" + address + "/driver")
	m.wantNoFindings()
	m.EAL = append(m.EAL, "-a", "0000:5e:00.0")
	m.wantFinding(Error, "leave "+address+" out")
	m.EAL = append(m.EAL, "--allow=3B:00.0")
	m.shell("ethtool -K core gro on")
	m.wantFixable(Error, "frames merge")

	m.EAL, m.Running = m.EAL[1:], true // without --no-huge; Running makes nr_hugepages count, which the fix writes
	m.shell("mkdir -p sys/kernel/mm/hugepages/hugepages-2048kB; echo 3 > $_/nr_hugepages")
	m.wantFixable(Error, "6 are free")
	m.Links.Interconnect.Device = "net_memif1"
	m.wantFinding(Error, "no --vdev")

	c := &checker{Node: m.Node}
	c.checkDPDK()
	if refused := c.findings[0].Subject == "driver"; refused == dpdk.Built {
		t.Errorf("built with DPDK: %v; found %+v", dpdk.Built, c.findings[0])
	}
}

func TestCapabilities(t *testing.T) {
	m := newMachine(t)
	restore := m.dropCapability(unix.CAP_SYS_NICE)
	m.wantFinding(Warning, "CAP_SYS_NICE")
	restore()
	defer m.dropCapability(unix.CAP_NET_RAW)()
	m.wantFinding(Error, "lacks CAP_NET_RAW;")

	m.Driver, m.EAL = "dpdk", []string{"--no-huge", "--vdev=net_null0", "--vdev=net_null1", "--vdev=net_null2"}
	m.Links.Access.Device, m.Links.Core.Device, m.Links.Interconnect.Device = "net_null0", "net_null1", "net_null2"
	m.wantFinding(Error, "lacks CAP_NET_RAW;")
	m.Cluster["pfcp.address"] = "198.19.0.11" // an address that the machine has already, so the node need not claim it
	m.wantNoFindings()
}

func TestCPUs(t *testing.T) {
	m := newMachine(t)
	allowed := priority.AllowedCPUs()
	m.CPUs, m.Workers = []int{allowed[0], allowed[0]}, 2
	m.wantFinding(Warning, "share CPU")
	m.CPUs[1] = 1 << 20
	m.wantFinding(Error, "no CPU 1048576")
	m.shell("mkdir -p sys/devices/system/cpu/cpu1048576; echo 0 > $_/online")
	m.shell(m.wantFinding(Error, "offline").Fix)
	m.wantFinding(Error, "no CPU")

	m.CPUs = allowed
	c := &checker{Node: m.Node}
	c.checkCPUs()
	m.wantOnly(c.findings, Warning, "leave no CPU")
}

func TestListeners(t *testing.T) {
	m := newMachine(t)
	m.wantNoFindings()
	api, err := net.Listen("tcp", m.Listen.API)
	m.must(err)
	m.wantFinding(Error, m.Listen.API+" is in use")
	m.must(api.Close())
	pfcp, err := net.ListenPacket("udp", ":8805")
	m.must(err)
	defer pfcp.Close()
	m.wantFinding(Error, "8805 is in use")
	m.Running = true
	m.wantNoFindings()

	m.Listen.Metrics = "0.0.0.0:7400"
	m.wantFinding(Error, "also the port of listen.api")
	m.Listen.Metrics = "198.19.0.12:7402"
	m.wantFinding(Error, "not on this machine")
	m.Listen.Metrics = "127.0.0.1:80"
	restore := m.dropCapability(unix.CAP_NET_BIND_SERVICE)
	m.wantFinding(Error, "CAP_NET_BIND_SERVICE")
	restore()
	m.Cluster["pfcp.address"] = "198.19.1.1"
	m.wantFinding(Error, "in the network of none")
}

func TestAnotherUsersFiles(t *testing.T) {
	m := newMachine(t)
	m.needRealRoot()
	var err error
	m.User, err = LookupUser("nobody")
	m.must(err)
	m.shell("chown -R nobody tls")
	m.wantFixable(Error, "cannot make it")
	m.shell("chown root data")
	m.wantFixable(Error, "may not write")
	m.shell(`umask 77; echo '{"format": 1, "name": "n1", "incarnation": "a"}' > data/node.json`)
	m.wantFixable(Error, "is not user nobody's")
	m.shell("chown root tls/tls.key")
	m.wantFixable(Error, "may not read")
	m.shell("chown root tls; chmod 700 tls")
	m.wantFixable(Error, "may not enter")
}

func TestDataDirectory(t *testing.T) {
	m := newMachine(t)
	m.shell("touch data")
	m.wantFinding(Error, "not a directory")
	m.shell(`rm data; mkdir data; echo '{"format": 1, "name": "n2", "incarnation": "a"}' > data/node.json`)
	m.wantFinding(Error, `belongs to node "n2"`)

	m.must(unix.Mount("tmpfs", m.DataDir, "tmpfs", 0, "size=1m"))
	defer unix.Unmount(m.DataDir, 0) //nolint:errcheck // if it stays, the directory's removal fails the test
	m.wantFinding(Error, "only 1 MiB free")
	m.must(unix.Mount("", m.DataDir, "", unix.MS_REMOUNT, "size=100m"))
	c := &checker{Node: m.Node}
	c.checkDataDir()
	m.wantOnly(c.findings[:1], Warning, "is in memory")
	m.wantOnly(c.findings[1:], Warning, "only 100 MiB free")
}

func TestTheServiceCanWriteOnlyWhereItsUnitSays(t *testing.T) {
	m := newMachine(t)
	user := &User{Name: serviceUser}
	findings := func(dir string) []*Finding {
		c := &checker{Node: &config.Node{DataDir: dir}, Options: Options{User: user}, dropInDir: m.path("drop-ins")}
		c.checkDataDir()
		return slices.DeleteFunc(c.findings, func(f *Finding) bool { return !strings.Contains(f.Problem, "ReadWritePaths=") })
	}
	m.shell(`mkdir drop-ins; printf '[Service]\n#ReadWritePaths=/srv\nReadWritePaths=/mnt/a -/mnt/b/\n' > drop-ins/override.conf`)
	for dir, warnings := range map[string]int{
		serviceStateDir: 0, serviceStateDir + "/n1": 0, "/mnt/a/n1": 0, "/mnt/b": 0, serviceStateDir + "2": 1, "/srv/bricks": 1,
	} {
		if got := findings(dir); len(got) != warnings || warnings > 0 && got[0].Severity != Warning {
			t.Errorf("%s has %d findings, want %d warnings", dir, len(got), warnings)
		}
	}
	user = nil
	if len(findings("/srv/bricks")) > 0 {
		t.Error("a node that is not the service was warned of its unit")
	}
}

func TestCertificates(t *testing.T) {
	m := newMachine(t)
	m.issueCertificate("n2", pki.Node, time.Hour)
	m.wantFinding(Error, `for node "n2"`)
	m.issueCertificate("n1", pki.Admin, time.Hour)
	m.wantFinding(Error, `for admin "n1"`)
	m.issueCertificate("n1", pki.Node, time.Hour)
	m.wantFinding(Warning, "expires on")
	m.must(m.authority.Renew(m.TLS.Dir, 2*expiryWarning))
	m.wantNoFindings()
	m.shell("cp ca/ca.key tls/tls.key")
	m.wantFinding(Error, "for a new one")
	m.shell("rm -r tls")
	m.wantFinding(Error, "is missing")
}

func TestOnlyErrorsFailTheCommand(t *testing.T) {
	m := newMachine(t)
	m.must(m.Complete())
	path := m.path("node.yaml")
	content, err := yaml.Marshal(m.Node)
	m.must(err)
	m.must(os.WriteFile(path, content, 0o600))
	for _, c := range []struct {
		breakWith, subject string
		exit               int
	}{
		{"chmod 644 tls/tls.key", "tls.dir", 0},
		{"ip link del core", "links.core", 1},
		{"echo 'nmae: x' >> node.yaml", "configuration", 1},
	} {
		m.shell(c.breakWith)
		var output bytes.Buffer
		command := Command(&path)
		command.SetArgs([]string{"-o", "json"})
		command.SetOut(&output)
		exit, got := cli.Run(t.Context(), command), report{}
		m.must(json.Unmarshal(output.Bytes(), &got))
		if exit != c.exit || got.Errors != c.exit || got.SIMD != simd.InUse().String() ||
			!slices.ContainsFunc(got.Findings, func(f *Finding) bool { return f.Subject == c.subject }) {
			t.Errorf("after %s: exit %d, %s", c.breakWith, exit, &output)
		}
	}
}

// FuzzQuote checks that bash reads a quoted word back as the same text, and that the word is safe to print.
func FuzzQuote(f *testing.F) {
	testenv.NeedPrograms(f, "bash")
	for _, seed := range []string{"", "eth1", awkwardName, "~", "a\n`b`\x1b[2J'", "\xff", "é !x", `\`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		text = strings.ReplaceAll(text, "\x00", "") // no path or name has one
		word := quote(text)
		got, err := exec.Command("bash", "-c", "printf '[%s]' "+word).Output()
		if err != nil || string(got) != "["+text+"]" || cli.Sanitize(word) != word {
			t.Errorf("%q quoted as %s came back as %q, %v", text, word, got, err)
		}
	})
}
