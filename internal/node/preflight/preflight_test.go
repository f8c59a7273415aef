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
)

func TestFixesMendTheMachine(t *testing.T) {
	r := newRig(t)
	r.passes()
	for _, c := range []struct {
		spoil    string
		severity Severity
		problem  string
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
		r.shell(c.spoil)
		r.mends(c.severity, c.problem)
	}
	if exists(r.DataDir) {
		t.Error("checking made the data directory")
	}
}

func TestInterfaces(t *testing.T) {
	r := newRig(t)
	r.shell("ip link set core-2 down")
	r.finds(Error, "core has no carrier")
	r.Links.Core.Device = "lo"
	r.finds(Error, "not an Ethernet")
	r.Links.Core.Device = "a'$(b)"
	r.finds(Error, "no interface")
	r.shell(`ip link set core down name "a'\$(b)"; ip link set core-2 up`)
	r.mends(Error, "is down")
}

func TestXDP(t *testing.T) {
	r := newRig(t)
	r.needMachinesRoot()
	r.Driver = "afxdp"
	r.shell("ethtool -L core rx 2 tx 2")
	r.mends(Error, "2 queues in")
	r.shell("ethtool -K core rxvlan on")
	r.mends(Warning, "rxvlan on")
	r.shell("ethtool -K core-2 txvlan on")
	r.mends(Warning, "txvlan on")

	ports := r.Ports()
	ports.Devices = ports.Devices[:1]
	driver, err := afxdp.Open(ports)
	r.must(err)
	r.finds(Error, "XDP program already")
	r.Running = true
	r.passes()
	r.must(driver.Close())

	var limit unix.Rlimit
	r.must(unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit))
	defer unix.Setrlimit(unix.RLIMIT_MEMLOCK, &limit) //nolint:errcheck // it was so before
	r.must(unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: min(limit.Cur, 8<<20), Max: limit.Max}))
	restore := r.drop(unix.CAP_IPC_LOCK)
	r.finds(Error, "lacks CAP_IPC_LOCK")
	restore()

	r.shell("ip link set interconnect mtu 4000")
	r.Links.Interconnect.MTU = 4000
	r.finds(Error, "an MTU of up to 3694")
}

func TestDPDK(t *testing.T) {
	r := newRig(t)
	const address = "0000:3b:00.0"
	r.Driver, r.Links.Access.Device, r.Links.Core.Device, r.Links.Interconnect.Device = "dpdk", address, "net_af_packet0", "net_memif0"
	r.EAL = []string{"--no-huge", "--in-memory", "--vdev=net_af_packet0,iface=core", "--vdev", "net_memif0,role=server"}
	r.finds(Error, "no PCI device")
	r.shell("mkdir -p sys/bus/pci/devices/" + address + "; ln -s ../../drivers/ixgbe $_/driver")
	if fix := r.finds(Error, "not bound").Fix; fix != "modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci "+address {
		t.Error(fix)
	}
	r.shell("ln -sfn ../../drivers/vfio-pci sys/bus/pci/devices/" + address + "/driver")
	r.passes()
	r.EAL = append(r.EAL, "-a", "0000:5e:00.0")
	r.finds(Error, "leave "+address+" out")
	r.EAL = append(r.EAL, "--allow=3B:00.0")
	r.shell("ethtool -K core gro on")
	r.mends(Error, "frames merge")

	r.EAL, r.Running = r.EAL[1:], true // so that reserved pages count, as no kernel frees these
	r.shell("mkdir -p sys/kernel/mm/hugepages/hugepages-2048kB; echo 3 > $_/nr_hugepages")
	r.mends(Error, "6 are free")
	r.Links.Interconnect.Device = "net_memif1"
	r.finds(Error, "no --vdev")

	c := &checker{Node: r.Node}
	c.checkDPDK()
	if refused := c.findings[0].Subject == "driver"; refused == dpdk.Built {
		t.Errorf("built with DPDK: %v; found %+v", dpdk.Built, c.findings[0])
	}
}

func TestCapabilities(t *testing.T) {
	r := newRig(t)
	restore := r.drop(unix.CAP_SYS_NICE)
	r.finds(Warning, "CAP_SYS_NICE")
	restore()
	defer r.drop(unix.CAP_NET_RAW)()
	r.finds(Error, "lacks CAP_NET_RAW;")

	r.Driver, r.EAL = "dpdk", []string{"--no-huge", "--vdev=net_null0", "--vdev=net_null1", "--vdev=net_null2"}
	r.Links.Access.Device, r.Links.Core.Device, r.Links.Interconnect.Device = "net_null0", "net_null1", "net_null2"
	r.finds(Error, "lacks CAP_NET_RAW;")
	r.Cluster["pfcp.address"] = "198.19.0.11" // which the machine has for good
	r.passes()
}

func TestCPUs(t *testing.T) {
	r := newRig(t)
	allowed := priority.AllowedCPUs()
	r.CPUs, r.Workers = []int{allowed[0], allowed[0]}, 2
	r.finds(Warning, "share CPU")
	r.CPUs[1] = 1 << 20
	r.finds(Error, "no CPU 1048576")
	r.shell("mkdir -p sys/devices/system/cpu/cpu1048576; echo 0 > $_/online")
	r.shell(r.finds(Error, "offline").Fix)
	r.finds(Error, "no CPU")

	r.CPUs = allowed
	c := &checker{Node: r.Node}
	c.checkCPUs()
	r.only(c.findings, Warning, "leave no CPU")
}

func TestPorts(t *testing.T) {
	r := newRig(t)
	r.passes()
	api, err := net.Listen("tcp", r.Listen.API)
	r.must(err)
	r.finds(Error, r.Listen.API+" is in use")
	r.must(api.Close())
	pfcp, err := net.ListenPacket("udp", ":8805")
	r.must(err)
	defer pfcp.Close()
	r.finds(Error, "8805 is in use")
	r.Running = true
	r.passes()

	r.Listen.Metrics = "0.0.0.0:7400"
	r.finds(Error, "also the port of listen.api")
	r.Listen.Metrics = "198.19.0.12:7402"
	r.finds(Error, "not on this machine")
	r.Listen.Metrics = "127.0.0.1:80"
	restore := r.drop(unix.CAP_NET_BIND_SERVICE)
	r.finds(Error, "CAP_NET_BIND_SERVICE")
	restore()
	r.Cluster["pfcp.address"] = "198.19.1.1"
	r.finds(Error, "in the network of none")
}

func TestAnotherUsersFiles(t *testing.T) {
	r := newRig(t)
	r.needMachinesRoot()
	var err error
	r.User, err = LookupUser("nobody")
	r.must(err)
	r.shell("chown -R nobody tls")
	r.mends(Error, "cannot make it")
	r.shell("chown root data")
	r.mends(Error, "may not write")
	r.shell(`umask 77; echo '{"format": 1, "name": "n1", "incarnation": "a"}' > data/node.json`)
	r.mends(Error, "is not user nobody's")
	r.shell("chown root tls/tls.key")
	r.mends(Error, "may not read")
	r.shell("chown root tls; chmod 700 tls")
	r.mends(Error, "may not enter")
}

func TestDataDirectory(t *testing.T) {
	r := newRig(t)
	r.shell("touch data")
	r.finds(Error, "not a directory")
	r.shell(`rm data; mkdir data; echo '{"format": 1, "name": "n2", "incarnation": "a"}' > data/node.json`)
	r.finds(Error, `belongs to node "n2"`)

	r.must(unix.Mount("tmpfs", r.DataDir, "tmpfs", 0, "size=1m"))
	defer unix.Unmount(r.DataDir, 0) //nolint:errcheck // if it stays, the directory's removal fails the test
	r.finds(Error, "only 1 MiB free")
	r.must(unix.Mount("", r.DataDir, "", unix.MS_REMOUNT, "size=100m"))
	c := &checker{Node: r.Node}
	c.checkDataDir()
	r.only(c.findings[:1], Warning, "is in memory")
	r.only(c.findings[1:], Warning, "only 100 MiB free")
}

func TestTheServiceCanWriteOnlyWhereItsUnitSays(t *testing.T) {
	r := newRig(t)
	user := &User{Name: serviceUser}
	findings := func(dir string) []*Finding {
		c := &checker{Node: &config.Node{DataDir: dir}, Options: Options{User: user}, dropIns: r.path("drop-ins")}
		c.checkDataDir()
		return slices.DeleteFunc(c.findings, func(f *Finding) bool { return !strings.Contains(f.Problem, "ReadWritePaths=") })
	}
	r.shell(`mkdir drop-ins; printf '[Service]\n#ReadWritePaths=/srv\nReadWritePaths=/mnt/a -/mnt/b/\n' > drop-ins/override.conf`)
	for dir, warnings := range map[string]int{
		serviceState: 0, serviceState + "/n1": 0, "/mnt/a/n1": 0, "/mnt/b": 0, serviceState + "2": 1, "/srv/bricks": 1,
	} {
		if got := findings(dir); len(got) != warnings || warnings > 0 && got[0].Severity != Warning {
			t.Errorf("%s has %d findings, want %d warnings", dir, len(got), warnings)
		}
	}
	if user = nil; len(findings("/srv/bricks")) > 0 {
		t.Error("a node that is not the service was warned of its unit")
	}
}

func TestCertificates(t *testing.T) {
	r := newRig(t)
	r.issue("n2", pki.Node, time.Hour)
	r.finds(Error, `for node "n2"`)
	r.issue("n1", pki.Admin, time.Hour)
	r.finds(Error, `for admin "n1"`)
	r.issue("n1", pki.Node, time.Hour)
	r.finds(Warning, "expires on")
	r.must(r.authority.Renew(r.TLS.Dir, 2*renewWithin))
	r.passes()
	r.shell("cp ca/ca.key tls/tls.key")
	r.finds(Error, "for a new one")
	r.shell("rm -r tls")
	r.finds(Error, "is missing")
}

func TestOnlyErrorsFailTheCommand(t *testing.T) {
	r := newRig(t)
	r.must(r.Complete())
	path := r.path("node.yaml")
	content, err := yaml.Marshal(r.Node)
	r.must(err)
	r.must(os.WriteFile(path, content, 0o600))
	for _, c := range []struct {
		spoil, subject string
		exit           int
	}{{"chmod 644 tls/tls.key", "tls.dir", 0}, {"ip link del core", "links.core", 1}, {"echo 'nmae: x' >> node.yaml", "configuration", 1}} {
		r.shell(c.spoil)
		var output bytes.Buffer
		command := Command(&path)
		command.SetArgs([]string{"-o", "json"})
		command.SetOut(&output)
		exit, got := cli.Run(t.Context(), command), report{}
		r.must(json.Unmarshal(output.Bytes(), &got))
		if exit != c.exit || got.Errors != c.exit || got.SIMD != simd.InUse().String() ||
			!slices.ContainsFunc(got.Findings, func(f *Finding) bool { return f.Subject == c.subject }) {
			t.Errorf("after %s: exit %d, %s", c.spoil, exit, &output)
		}
	}
}

func FuzzQuote(f *testing.F) {
	for _, seed := range []string{"", "eth1", hostile, "~", "a\n`b`\x1b[2J'", "\xff", "é !x", `\`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		text = strings.ReplaceAll(text, "\x00", "") // no path or name has one
		word := quote(text)
		got, err := exec.Command("bash", "-c", "printf '[%s]' "+word).Output()
		if err != nil || string(got) != "["+text+"]" || cli.Text(word) != word {
			t.Errorf("%q quoted as %s came back as %q, %v", text, word, got, err)
		}
	})
}
