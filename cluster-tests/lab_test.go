package clustertests

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/testbed/bench"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
	"github.com/bricks/bricks/internal/testbed/testcaptures"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

func TestLinuxThroughEachDriver(t *testing.T) {
	needPhone(t)
	testenv.NeedPrograms(t, "ping", "ip", "tshark")
	for _, setup := range [][]string{
		{"--driver", "afpacket"}, {"--workers", "2"}, {"--driver", "dpdk"}, {"--driver", "afxdp", "--workers", "2"},
	} {
		t.Run(strings.Join(setup, " "), func(t *testing.T) {
			if slices.Contains(setup, "dpdk") && !dpdk.Built {
				testenv.Skip(t, "DPDK is not built in; install it, and add -tags dpdk")
			}
			if slices.Contains(setup, "afxdp") {
				needXDP(t)
			}
			l := upLab(t, setup...)
			for _, target := range [][2]string{{"ran", "198.18.0.1"}, {"ran", "2001:db8::1"}, {"net", "198.18.20.12"}, {"net", "2001:db8:20::12"}} {
				l.exec(target[0], "ping", "-c1", "-w60", target[1]).ok()
			}
			l.checkPhoneTraffic("198.18.1.2", "198.18.2.2", 100<<20)
			l.checkPhoneTraffic("2001:db8:1::2", "2001:db8:2::2", 4<<20)
			result := decode[sim.Tally](
				l.epcsim("run", "--duration", "1s", "--size", "imix", "--family", "mixed", "--churn", "100", "--zipf", "0.9", "-o", "json"),
			)
			if !result.Clean() {
				t.Errorf("%+v", result)
			}
			l.checkHops()
			if l.Driver == "afxdp" {
				l.checkKillDetachesXDP()
			}
		})
	}
}

func (l testLab) checkKillDetachesXDP() {
	programs := func() int { return strings.Count(l.exec("n1", "ip", "link").ok().stdout, "prog/xdp") }
	running := programs()
	check(l.t, l.Kill("n1"))
	if killed := programs(); running != 3 || killed != 0 {
		l.t.Errorf("%d XDP programs before SIGKILL, and %d after", running, killed)
	}
	check(l.t, l.Start(bounded(l.t), "n1"))
}

// checkPhoneTraffic has a phone ping a server and exchange data with it, and has tshark
// read what the gateway sent.
func (l testLab) checkPhoneTraffic(ran, server string, size int64) {
	t := l.t
	phone, err := l.AttachPhone(bounded(t), &api.Session{Ue: []string{"100.64.0.5", "2001:db8:100:5::1"}, Ran: ran, Qfi: 9})
	check(t, err)
	defer func() { check(t, phone.Detach()) }()
	stopCapture := l.captureAtRouter()
	// DPDK's af_packet device has the kernel join IPv4 fragments, and cannot take the result if it is large.
	fragmented := map[string]string{"afpacket": "3000", "afxdp": "3000", "dpdk": "1500"}[l.Driver]
	for _, options := range [][]string{{"-s", "56"}, {"-s", "1452", "-M", "do"}, {"-s", fragmented}} {
		check(t, phone.In(func() error {
			if output, err := exec.Command("ping", append(options, "-c2", "-i0.01", "-w60", server)...).CombinedOutput(); err != nil {
				return fmt.Errorf("ping %v: %w\n%s", options, err, output)
			}
			return nil
		}))
	}
	check(t, l.echo(phone, server, size))
	capture := stopCapture()

	count := func(filter string) int {
		output, err := exec.Command("tshark", "-r", capture, "-Y", filter, "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE",
			"-o", "tcp.check_checksum:TRUE", "-o", "tcp.desegment_tcp_streams:FALSE", "-d", "tcp.port==5001,data").Output()
		check(t, err)
		return bytes.Count(output, []byte("\n"))
	}
	// Linux sends a TCP checksum of 0 as its equal, 0xffff, to which tshark objects.
	const bad = `!(tcp.checksum == 0xffff) && (_ws.malformed || _ws.expert.severity == error || ip.checksum.status == 0 || udp.checksum.status == 0 ||
		tcp.checksum.status == 0 || icmp.checksum.status == 0 || icmpv6.checksum.status == 0)`
	if faulty, good := count(bad), count("gtp.ext_hdr.pdu_ses_con.qos_flow_id == 9 && tcp.checksum.status == 1"); faulty > 0 || good < 100 {
		t.Errorf("tshark finds %d faulty frames, and %d good ones of TCP in the tunnel", faulty, good)
	}
}

// echo sends data from the phone to a server that sends it back.
func (l testLab) echo(phone *lab.Phone, server string, size int64) (err error) {
	var listener net.Listener
	var conn net.Conn
	address := net.JoinHostPort(server, "5001")
	if err := l.In("net", func() error { listener, err = net.Listen("tcp", address); return err }); err != nil {
		return err
	}
	defer listener.Close()
	if err := phone.In(func() error { conn, err = net.DialTimeout("tcp", address, patience); return err }); err != nil {
		return err
	}
	defer conn.Close()
	sent, received := sha256.New(), sha256.New()
	var sides errgroup.Group
	sides.Go(func() error {
		far, err := listener.Accept()
		if err == nil {
			defer far.Close()
			_, err = io.CopyN(far, far, size)
		}
		return err
	})
	sides.Go(func() error {
		_, err := io.CopyN(io.MultiWriter(conn, sent), rand.NewChaCha8([32]byte{}), size)
		return err
	})
	if err = conn.SetDeadline(time.Now().Add(patience)); err == nil {
		_, err = io.CopyN(received, conn, size)
	}
	err = cmp.Or(err, sides.Wait())
	if err == nil && !bytes.Equal(sent.Sum(nil), received.Sum(nil)) {
		err = errors.New("the data came back changed")
	}
	return err
}

// captureAtRouter records the first frames that the nodes send on the access and core links.
func (l testLab) captureAtRouter() (stop func() (path string)) {
	const limit = 4000
	devices, err := l.OpenTap("router")
	check(l.t, err)
	var file bytes.Buffer
	var stopping atomic.Bool
	var recording errgroup.Group
	recording.Go(func() error {
		writer, queue, frames := pcapgo.NewWriter(&file), devices.Queue(0), make([]port.Packet, port.MaxBurst)
		err := writer.WriteFileHeader(65535, layers.LinkTypeEthernet)
		for count := 0; count < limit && !stopping.Load(); queue.Wait(time.Millisecond) {
			for id := range port.ID(2) {
				received := frames[:queue.Receive(id, frames)]
				for _, frame := range received {
					err = cmp.Or(
						err,
						writer.WritePacket(
							gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: frame.Len(), Length: frame.Len()},
							frame.Bytes(),
						),
					)
				}
				count += len(received)
				queue.Free(received)
			}
		}
		return errors.Join(err, devices.Close())
	})
	return func() string {
		stopping.Store(true)
		check(l.t, recording.Wait())
		path := filepath.Join(l.t.TempDir(), "router.pcap")
		check(l.t, os.WriteFile(path, file.Bytes(), 0o600))
		return path
	}
}

// checkHops scrapes the nodes' metrics, and checks that no packet crossed the interconnect twice.
func (l testLab) checkHops() {
	var byHops [3]float64
	for _, node := range l.Nodes() {
		metrics := fetch(l.t, l, lab.MetricsAddress(node), "/metrics")
		for _, match := range regexp.MustCompile(`(?m)^bricks_forwarded_packets_total\{direction="\w+",hops="(\d)"\} (.*)$`).FindAllStringSubmatch(metrics, -1) {
			count, err := strconv.ParseFloat(match[2], 64)
			check(l.t, err)
			byHops[match[1][0]-'0'] += count
		}
		if !strings.Contains(metrics, `bricks_dropped_packets_total{reason="spoofed_source"} 0`) {
			l.t.Errorf("%s does not list every drop reason", node)
		}
		mustContain(l.t, metrics, "\n"+certificateMetric+" ")
	}
	if byHops[0] == 0 || byHops[1] == 0 || byHops[2] != 0 {
		l.t.Errorf("packets by hops: %v", byHops)
	}
}

func TestPublicCapturesReplay(t *testing.T) {
	paths := testcaptures.All(t)
	testenv.NeedPrograms(t, "tshark")
	l := upLab(t)
	replayed, linkLocal := 0, false
	for _, path := range paths {
		tunnelled, err := exec.Command("tshark", "-r", path, "-Y", "gtp.message == 255 && !icmp.type == 3").Output()
		check(t, err)
		o := l.epcsim("replay", path, "--no-pfcp", "-o", "json")
		if len(tunnelled) == 0 {
			o.fails("holds no user packets")
			continue
		}
		result := decode[sim.ReplayResult](o)
		accounted := result.UserPackets
		for _, skipped := range result.Skipped {
			if strings.Contains(skipped.Reason, "link-local") {
				accounted, linkLocal = accounted+skipped.Packets, true
			}
		}
		want := bytes.Count(tunnelled, []byte("\n"))
		if !result.Clean() || result.Sent != 2*uint64(result.UserPackets) || accounted != want {
			t.Errorf("%s has %d user packets: %+v", filepath.Base(path), want, result)
		}
		replayed++
	}
	if replayed == 0 || !linkLocal {
		t.Errorf("%d captures replayed; link-local packets were skipped: %v", replayed, linkLocal)
	}
}

func TestTheDemoCleansUp(t *testing.T) {
	needLab(t)
	before, _ := filepath.Glob("/run/netns/sim*")
	o := epcsim(t, "demo", "--rate", "2000").ok()
	if !strings.Contains(o.stderr, "namespace lab") || !strings.Contains(o.stdout, "drill kill passed") {
		t.Errorf("%s%s", o.stderr, o.stdout)
	}
	if after, _ := filepath.Glob("/run/netns/sim*"); len(after) != len(before) {
		t.Errorf("namespaces left: %v", after)
	}
}

func TestTheBenchmarksCheckTheirAnswers(t *testing.T) {
	type row struct{ Table, Op string }
	tables := decode[[]row](epcsim(t, "bench", "tables", "--keys", "20000", "--rounds", "1", "-o", "json"))
	for _, name := range bench.TableNames {
		for _, op := range []string{"lookup", "build", "update"} {
			if !slices.Contains(tables, row{name, op}) || slices.Contains(tables, row{"rte_efd", op}) != dpdk.Built {
				t.Errorf("%s of %s or its baseline is missing from %v", op, name, tables)
			}
		}
	}
	epcsim(t, "bench", "tables", "--keys", "1,3000", "--value-bits", "1,15", "--filter-bits", "0,14", "--rounds", "1").ok()
	for _, command := range []string{
		"pipeline --sessions 1000,100 --workers 2 --services 4", "setsep --keys 5000", "architectures --sessions 500", "pauses --sessions 2000",
		"services --states 3000",
	} {
		t.Run(strings.Fields(command)[0], func(t *testing.T) {
			if strings.Contains(command, "--workers 2") && runtime.NumCPU() < 2 {
				testenv.Skip(t, "two workers need two CPUs")
			}
			figures := decode[[]bench.Figure](epcsim(t, strings.Fields("bench "+command+" --rounds 1 -o json")...))
			if len(figures) < 6 || figures[0].Median <= 0 {
				t.Errorf("%s: %+v", command, figures)
			}
		})
	}
}

func TestTheSuiteReportsItsPartsAndTheirFailures(t *testing.T) {
	dir := t.TempDir()
	failed := `{"version": 1, "name": "pauses", "error": "exit status 1", "notes": "no room"}`
	if err := os.WriteFile(filepath.Join(dir, "pauses.json"), []byte(failed), 0o600); err != nil {
		t.Fatal(err)
	}
	results := decode[[]bench.Result](epcsim(t, "bench", "all", "--quick", "--out", dir, "-o", "json", "tables-1M"))
	if len(results) != 2 || len(results[0].Figures) < 8 || results[0].Machine.CPUs == 0 {
		t.Fatalf("%+v", results)
	}
	report, _ := os.ReadFile(filepath.Join(dir, "report.md"))
	for _, want := range []string{"| lookup | setsep | 100 k |", "**Failed**: exit status 1", "no room"} {
		if !strings.Contains(string(report), want) {
			t.Errorf("no %q in\n%s", want, report)
		}
	}
}
