package clustertests

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/drill"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
	"github.com/bricks/bricks/internal/testbed/smf"
	"github.com/bricks/bricks/internal/testbed/testcaptures"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

// The parts share a lab, so each also shows that the one before cleaned up.
func TestTheSimulatedSMF(t *testing.T) {
	l := upLab(t)
	for _, part := range []struct {
		name string
		run  func(testLab)
	}{
		{"replay", testLab.replayConversations},
		{"run", testLab.runOverPFCP},
		{"bench", testLab.benchPFCP},
		{"policed TCP", testLab.policeTCP},
	} {
		t.Run(part.name, func(t *testing.T) {
			part.run(l.in(t))
			await(t, connect(t, l), func(s *api.Status) bool { return s.Sessions == 0 })
		})
	}
}

// framesMatching counts the frames of a capture file that match a tshark display filter.
func framesMatching(t *testing.T, capture, filter string) int {
	output, err := exec.Command("tshark", "-n", "-r", capture, "-Y", filter, "-o", "udp.check_checksum:TRUE").Output()
	check(t, err)
	return bytes.Count(output, []byte("\n"))
}

// unforwarded counts the packets that a capture's own rules drop.
var unforwarded = map[string]int{
	"pfcp-open5gs-lte-2020.pcapng": 1, // a router solicitation, which that gateway answered itself
}

// replayConversations replays the public captures of PFCP, and has tshark check what the cluster sent.
func (l testLab) replayConversations() {
	t, dir := l.t, l.t.TempDir()
	paths := testcaptures.All(t)
	testenv.NeedPrograms(t, "tshark", "mergecap")
	var total sim.PFCPReplayResult
	var written []string
	for _, path := range paths {
		name := filepath.Base(path)
		if !strings.HasPrefix(name, "pfcp-") {
			continue
		}
		written = append(written, filepath.Join(dir, name))
		result := decode[sim.ReplayResult](l.epcsim("replay", path, "-o", "json", "--write", written[len(written)-1]))
		played, skipped := result.PFCP, 0
		for _, s := range result.Skipped {
			skipped += s.Packets
		}
		if !result.Clean() || played.Refused > 0 || skipped != unforwarded[name] ||
			result.Sessions != framesMatching(t, path, "pfcp.msg_type == 50 && !icmp") {
			t.Errorf("%s: %+v, %+v", name, result, played)
		}
		total.Requests += played.Requests
		total.Pages += played.Pages
		total.EndMarkers += played.EndMarkers
	}
	if total.Pages == 0 || total.EndMarkers == 0 {
		t.Fatalf("%+v", total)
	}
	all := filepath.Join(dir, "all.pcap")
	check(t, exec.Command("mergecap", append([]string{"-w", all}, written...)...).Run())
	faulty := framesMatching(t, all, "_ws.malformed || _ws.expert.severity == error || udp.checksum.status == 0")
	if decoded := framesMatching(t, all, "pfcp"); faulty > 0 || decoded < total.Requests {
		t.Errorf("tshark finds %d faulty frames, and %d of PFCP for %d requests", faulty, decoded, total.Requests)
	}
}

func (l testLab) runOverPFCP() {
	result := decode[struct {
		sim.Result
		PFCP sim.Signalling
	}](l.epcsim("run", "--pfcp", "198.19.0.1", "--sessions", "500", "--duration", "1s", "--rate", "5000", "--size", "imix",
		"--family", "mixed", "--churn", "100", "-o", "json"))
	if usage := result.PFCP.Usage; !result.Clean() || result.Churned == 0 || usage.ReportedBytes != usage.SentBytes {
		l.t.Errorf("%+v, %v", result, usage)
	}
}

func (l testLab) benchPFCP() {
	levels := decode[[]sim.Level](l.epcsim("bench", "pfcp", "--sessions", "2000", "--window", "1ms", "-o", "json"))
	if len(levels) != 1 || levels[0].Sessions != 2000 || levels[0].PerSecond == 0 || levels[0].Latency.P50 == 0 {
		l.t.Errorf("%+v", levels)
	}
}

// policeTCP checks that TCP gets its MBR. The rates are low enough for a busy machine to
// reach, and differ so as to tell the directions apart.
func (l testLab) policeTCP() {
	const uplinkKbps, downlinkKbps = 4000, 8000
	t := l.t
	needPhone(t)
	socket, err := l.ListenUDP(netip.AddrPortFrom(lab.SMF, 0))
	check(t, err)
	control := smf.New(socket, smf.Options{Gateway: lab.PFCP})
	defer control.Close()
	_, err = control.Associate(bounded(t))
	check(t, err)
	var transfers errgroup.Group
	for _, c := range []struct {
		uplink      bool
		kbps        float64
		ue, station string
	}{{true, uplinkKbps, "100.64.0.5", "198.18.1.2"}, {false, downlinkKbps, "100.64.0.6", "198.18.1.3"}} {
		phone, err := l.AttachPhoneOverPFCP(bounded(t), control, &smf.Session{
			IPv4: netip.MustParseAddr(c.ue), QFI: 1, UplinkKbps: uplinkKbps, DownlinkKbps: downlinkKbps,
			Downlink: smf.TunnelAt(netip.MustParseAddr(c.station), 1),
		})
		check(t, err)
		receiver, sender := l.callServer(phone)
		if c.uplink {
			receiver, sender = sender, receiver
		}
		transfers.Go(func() error {
			kbps, err := goodput(sender, receiver, int64(c.kbps)*1000/8)
			t.Logf("%.0f kbit/s with an MBR of %.0f", kbps, c.kbps)
			if kbps < 0.9*c.kbps || kbps > 1.1*c.kbps {
				t.Fail()
			}
			return errors.Join(err, phone.Detach())
		})
	}
	check(t, errors.Join(transfers.Wait(), control.Release(context.Background())))
}

// callServer returns both ends of a connection from a phone.
func (l testLab) callServer(phone *lab.Phone) (near, far net.Conn) {
	var listener net.Listener
	check(l.t, l.In("net", func() (err error) { listener, err = net.Listen("tcp", "198.18.2.2:0"); return err }))
	defer listener.Close()
	check(l.t, phone.In(func() (err error) { near, err = net.DialTimeout("tcp", listener.Addr().String(), patience); return err }))
	far, err := listener.Accept()
	check(l.t, err)
	return near, far
}

// goodput times several seconds' worth of bytes, after the policer's first burst is spent.
func goodput(sender, receiver net.Conn, bytesPerSecond int64) (kbps float64, err error) {
	const seconds = 8
	var sending errgroup.Group
	sending.Go(func() error {
		defer sender.Close()
		_, err := sender.Write(make([]byte, (1+seconds)*bytesPerSecond))
		return err
	})
	defer func() { err = errors.Join(err, receiver.Close(), sending.Wait()) }()
	if err := receiver.SetDeadline(time.Now().Add(patience)); err != nil {
		return 0, err
	}
	if _, err := io.CopyN(io.Discard, receiver, bytesPerSecond); err != nil {
		return 0, err
	}
	begun := time.Now()
	received, err := io.Copy(io.Discard, receiver)
	return float64(8*received) / 1000 / time.Since(begun).Seconds(), err
}

// TestEveryDrill runs this drill with a real SMF's retry limit. Under the race detector the
// nodes are too slow for that, so here the SMF makes more attempts.
func TestThePFCPDrillUnderTheRaceDetector(t *testing.T) {
	c := upCluster(t, lab.Options{Nodes: 3, Settings: map[string]string{"shards": "4"}})
	d, err := drill.Find("kill-pfcp")
	check(t, err)
	traffic := sim.Options{Sessions: 24, Rate: 200, Size: "100", Churn: 4, Family: "mixed", PFCP: sim.PFCPOptions{Attempts: 20}}
	report, err := d.Run(bounded(t), c.Cluster, drill.Options{Traffic: traffic})
	check(t, err)
	if !report.Passed || report.PFCP.Repeated == 0 || report.PFCP.Usage.ReportedBytes == 0 {
		t.Errorf("%q, %+v", report.Failures, report.PFCP)
	}
}
