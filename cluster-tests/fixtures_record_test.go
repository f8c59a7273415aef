//go:build record

package clustertests

import (
	"archive/zip"
	"bytes"
	"compress/flate"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

// This file drives the latest release's programs to write the files that fixtures_test.go opens.
// It runs once for each release, and so has a build tag of its own.

// TestRecordFixtures writes the latest release's directory in testdata/releases.
func TestRecordFixtures(t *testing.T) {
	needLab(t)
	testenv.NeedPrograms(t, "ansible")
	commits := strings.Fields(releaseScript(t, "list"))
	dir := fixtureDir(commits[len(commits)-1])
	if err := os.Mkdir(dir, 0o755); err != nil {
		t.Fatalf("a release's fixtures are recorded once, and never change: %v", err)
	}
	t.Run("keyed by UE", func(t *testing.T) {
		r := newFixtureRecorder(t, filepath.Join(dir, "cluster-ue"), 3, "shards=2", "service.check_interval=100ms")
		r.recordConfigurations(filepath.Join(dir, "config"))
		r.associate()
		r.writeState(1)
		r.snapshotShards()
		r.writeState(2)
		// The log also changes what the snapshots hold.
		r.run("session delete 100.64.1.5")
		r.run("session update 100.64.1.1 --downlink-teid 0x999")
		r.run("session move 100.64.1.3 --node n1")
		r.run("settings set oversize=icmp")
		r.sendPackets("100.64.1.10", 2, 1)
		r.finish()
	})
	t.Run("keyed by flow", func(t *testing.T) {
		r := newFixtureRecorder(t, filepath.Join(dir, "cluster-flow"), 1, "shards=2", "downlink_key=flow")
		// The first flow is that of the packets which the test sends.
		flows := fmt.Sprintf("--flow udp/%v:5000/5000,tcp/192.0.2.1:443/40000", server)
		r.addSession("100.64.1.1", flows)
		r.snapshotMetaGroup()
		r.snapshotShards()
		r.addSession("100.64.2.1,2001:db8:100:2::/64", flows+",udp/[2001:db8:2::10]:53/40001")
		r.finish()
	})
}

// writeFixture writes a file, and makes its directory if need be.
func writeFixture(t *testing.T, path, content string) {
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.WriteFile(path, []byte(content), 0o644))
}

// fixtureRecorder fills a released cluster, and saves its files in dir.
type fixtureRecorder struct {
	releasedLab
	dir      string
	smf      *smf.Client
	recorded recordedCluster
	lastTEID uint32 // the latest downlink TEID given to a session
}

// newFixtureRecorder starts a cluster of the latest release, with settings of the form KEY=VALUE.
func newFixtureRecorder(t *testing.T, dir string, nodes int, settings ...string) *fixtureRecorder {
	// The tests that reopen the cluster expect each packet and each session's node, so
	// it must send no echo requests, and must not fail over on a busy machine.
	settings = append(settings, "echo_interval=1h", "heartbeat.timeout=1s", "heartbeat.interval=20ms", "repair_after=1h")
	return &fixtureRecorder{
		releasedLab: upReleasedLab(t, nodes, settings...),
		dir:         dir,
		recorded:    recordedCluster{Nodes: nodes, Printed: map[string]json.RawMessage{}},
	}
}

// run runs the release's bricksctl, with arguments that are separated by spaces.
func (r *fixtureRecorder) run(arguments string) outcome {
	r.t.Helper()
	return r.releasedBricksctl(strings.Fields(arguments)...)
}

// recordConfigurations saves the release's example, the file that its lab wrote, the file that its Ansible
// role renders, and a file with the keys that those lack. Each comes with the output of its `bricks-node config`.
func (r *fixtureRecorder) recordConfigurations(dir string) {
	t, source := r.t, releaseScript(r.t, "source")
	rendered := filepath.Join(t.TempDir(), "node.yaml")
	ansible := exec.Command("ansible", "n1", "--connection", "local", "--inventory", "inventory.yml",
		"-e", "@roles/bricks/defaults/main.yml", "-e", "@roles/bricks/vars/main.yml", "-e", "bricks_region=east",
		"-m", "template", "-a", "src=roles/bricks/templates/node.yaml.j2 dest="+rendered)
	ansible.Dir, ansible.Env = filepath.Join(source, "ansible"), append(os.Environ(), "LC_ALL=C.UTF-8")
	runProgram(t, ansible).ok()

	nodeDir := filepath.Dir(r.DataDir("n1"))
	for name, from := range map[string]string{
		"example.yaml":   filepath.Join(source, "examples", "node.yaml"),
		"lab.yaml":       filepath.Join(nodeDir, "node.yaml"),
		"ansible.yaml":   rendered,
		"rare-keys.yaml": filepath.Join("testdata", "releases", "rare-keys.yaml"),
	} {
		content, err := os.ReadFile(from)
		check(t, err)
		path := filepath.Join(dir, name)
		writeFixture(t, path, strings.ReplaceAll(string(content), nodeDir, "/var/lib/bricks-lab/bricks/n1"))
		printed := runProgram(t, exec.Command(filepath.Join(r.releasedBin, "bricks-node"), "config", "--config", path)).ok()
		writeFixture(t, path+".printed", printed.stdout)
	}
}

// associate starts the SMF, and sets up its PFCP association.
func (r *fixtureRecorder) associate() {
	r.smf = openSMF(r.t, r, netip.AddrPortFrom(lab.SMF, smf.Port), recordedSMF()).smf
	answer, err := r.smf.Associate(bounded(r.t))
	check(r.t, err)
	r.recorded.RecoveryStamp = answer.RecoveryStamp()
}

// addSession adds an API session. Its base station is IPv4, unless flags names another.
func (r *fixtureRecorder) addSession(ue, flags string) {
	r.lastTEID++
	r.run(fmt.Sprintf("session add --ue %s --ran %v --downlink-teid %d %s", ue, station, r.lastTEID, flags))
}

// writeState adds each kind of session, some usage and two services. Its addresses include
// the number n, so that it can run both before and after the snapshots.
func (r *fixtureRecorder) writeState(n int) {
	t := r.t
	ipv4 := func(host int) string { return fmt.Sprintf("100.64.%d.%d", n, host) }
	ipv6 := func(host int) string { return fmt.Sprintf("2001:db8:100:%d%02d::", n, host) }
	r.addSession(ipv4(1), "")
	r.addSession(ipv4(2)+","+ipv6(2)+"/64", fmt.Sprintf("--qfi 9 --imsi 00101000000000%d --uplink-teid 7000%d", n, n))
	r.addSession(ipv4(3), "--node n2 --max-uplink-kbps 40000 --max-downlink-kbps 80000")
	r.addSession(ipv4(4), "--region east")
	r.addSession(ipv4(5), "")
	r.addSession(ipv6(6)+"/64", "--ran 2001:db8:1::10")
	r.sendPackets(ipv4(1), 2, 3)

	establish := func(s *smf.Session) *smf.Session {
		_, err := r.smf.Establish(bounded(t), s)
		check(t, err)
		return s
	}
	// This session has usage both before and after a report.
	reported := establish(&smf.Session{IPv4: netip.MustParseAddr(ipv4(10)), QFI: 1, Downlink: smf.TunnelAt(station, uint32(0x100+n))})
	r.sendPackets(ipv4(10), 1, 2)
	_, err := r.smf.Query(bounded(t), reported)
	check(t, err)
	r.sendPackets(ipv4(10), 3, 4)
	// This session is idle, so its downlink FAR buffers.
	establish(&smf.Session{IPv4: netip.MustParseAddr(ipv4(11)), QFI: 5})
	// This session is dual stack, and has a dedicated bearer with a filter, a closed gate and a quota.
	withBearer := establish(&smf.Session{
		IPv4: netip.MustParseAddr(ipv4(12)), IPv6: netip.MustParseAddr(ipv6(12)), Downlink: smf.TunnelAt(station, uint32(0x200+n)),
	})
	filter := ie.NewSDFFilter("permit out udp from 192.0.2.0/24 5060 to any", "", "", "", 4)
	_, err = r.smf.Modify(bounded(t), withBearer, smf.Encode(
		ie.NewCreatePDR(ie.NewPDRID(5), ie.NewPrecedence(9), ie.NewPDI(ie.NewSourceInterface(ie.SrcInterfaceCore), filter),
			ie.NewFARID(smf.DownlinkFAR), ie.NewQERID(2), ie.NewURRID(2)),
		ie.NewCreateQER(ie.NewQERID(2), ie.NewGateStatus(ie.GateStatusClosed, ie.GateStatusOpen), ie.NewQFI(2), ie.NewMBR(64, 128)),
		ie.NewCreateURR(ie.NewURRID(2), ie.NewMeasurementMethod(0, 1, 0), ie.NewReportingTriggers(0, 1), ie.NewVolumeQuota(1, 1<<20, 0, 0)),
	))
	check(t, err)
	r.sendPackets(ipv4(12), 5, 1)

	r.run(fmt.Sprintf("service set 198.18.3.%d --backend 198.18.2.2=3,198.18.2.3=0 --idle-timeout 1h --check-port 443", n))
	r.run(fmt.Sprintf("service set 2001:db8:3::%d --backend 2001:db8:2::2 --affinity connection", n))
}

// sendPackets sends packets through a UE's session, and waits until its usage includes them.
// Asking for the usage also makes the cluster store it.
func (r *fixtureRecorder) sendPackets(ue string, uplink, downlink uint64) {
	t, address := r.t, netip.MustParseAddr(ue)
	get := func() *api.Session { return decode[*api.Session](r.run("session get -o json " + ue)) }
	send := func(host string, to netip.AddrPort, count uint64, payload []byte) {
		check(t, r.In(host, func() error {
			conn, err := net.Dial("udp", to.String())
			if err != nil {
				return err
			}
			defer conn.Close()
			for range count {
				if _, err := conn.Write(payload); err != nil {
					return err
				}
			}
			return nil
		}))
	}
	before := get()
	gpdu := append(make([]byte, gtpu.MinHeaderSize), userPacket(address, server, 0)...)
	gtpu.PutGPDU(gpdu, before.UplinkTeid, 0, gtpu.Uplink)
	send("ran", netip.AddrPortFrom(lab.GTPU[0], gtpu.Port), uplink, gpdu)
	send("net", netip.AddrPortFrom(address, 5000), downlink, make([]byte, 200))

	wantUplink, wantDownlink := before.Usage.GetUplinkPackets()+uplink, before.Usage.GetDownlinkPackets()+downlink
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		if usage := get().Usage; usage.GetUplinkPackets() == wantUplink && usage.GetDownlinkPackets() == wantDownlink {
			return
		}
	}
	t.Fatalf("the packets of %s were not counted", ue)
}

// snapshotShards restarts each node, since a node that stops gracefully takes a snapshot of each of its shards.
func (r *fixtureRecorder) snapshotShards() {
	for _, name := range r.Nodes() {
		r.restartWith(name, r.releasedBin)
		if !r.hasSnapshot(name, "shard-0") || !r.hasSnapshot(name, "shard-1") {
			r.t.Fatalf("%s stopped without a snapshot of each shard", name)
		}
	}
}

// snapshotMetaGroup changes a setting until n1 takes a snapshot of the meta group, which it does only
// after 4 MiB of log. The setting's value is long and repetitive, so that the log compresses well.
func (r *fixtureRecorder) snapshotMetaGroup() {
	t, cluster := r.t, connect(r.t, r)
	ctx := bounded(t)
	original := decode[map[string]string](r.run("settings -o json"))["protected"]
	protect := func(prefixes string) {
		_, err := cluster.ChangeSettings(ctx, &api.ChangeSettingsRequest{Settings: map[string]string{"protected": prefixes}})
		check(t, err)
	}
	const longPrefix = ",2001:db8:ffff:ffff:ffff:ffff:ffff:ffff/128"
	for written := 0; written < 4<<20; written += 2 * 240 * len(longPrefix) {
		protect(original + strings.Repeat(longPrefix, 240))
		protect(original + strings.Repeat(longPrefix, 241))
	}
	await(t, cluster, func(*api.Status) bool { return r.hasSnapshot("n1", "meta") })
	protect(original)
}

// hasSnapshot reports whether a node has finished writing a snapshot of a raft group.
func (r *fixtureRecorder) hasSnapshot(node, group string) bool {
	snapshots, err := filepath.Glob(filepath.Join(r.DataDir(node), group, "snapshots", "*[0-9]", "state.bin"))
	check(r.t, err)
	return len(snapshots) > 0
}

// finish saves what bricksctl prints and writes, kills the nodes, and saves their data directories.
func (r *fixtureRecorder) finish() {
	t := r.t
	awaitHealthChecks(t, connect(t, r))
	commands := []string{"session list", "session export", "service list", "settings"}
	for _, s := range decode[[]shown](r.run("session list -o json")) {
		commands = append(commands, "session get "+s.ID)
	}
	for _, command := range commands {
		r.recorded.Printed[command] = json.RawMessage(r.run(command + " -o json").stdout)
	}
	recorded, err := json.MarshalIndent(r.recorded, "", " ")
	check(t, err)
	writeFixture(t, filepath.Join(r.dir, "recorded.json"), string(recorded)+"\n")
	writeFixture(t, filepath.Join(r.dir, "backup.jsonl"), r.run("backup -").stdout)
	writeFixture(t, filepath.Join(r.dir, "sessions.csv"), r.run("session export").stdout)
	r.run("verify")

	for _, name := range r.Nodes() {
		check(t, r.Kill(name))
	}
	dataDirs := t.TempDir()
	for _, name := range r.Nodes() {
		check(t, os.CopyFS(filepath.Join(dataDirs, name), os.DirFS(r.DataDir(name))))
	}
	var packed bytes.Buffer
	archive := zip.NewWriter(&packed)
	archive.RegisterCompressor(zip.Deflate, func(w io.Writer) (io.WriteCloser, error) { return flate.NewWriter(w, flate.BestCompression) })
	check(t, archive.AddFS(os.DirFS(dataDirs)))
	check(t, archive.Close())
	writeFixture(t, filepath.Join(r.dir, "data.zip"), packed.String())
}
