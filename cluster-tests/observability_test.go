package clustertests

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

// The parts share a cluster, and each builds on the state that the earlier parts leave.
func TestObservability(t *testing.T) {
	g := upGateway(t, map[string]string{"shards": "3", "repair_after": "1h"})
	for _, part := range []struct {
		name string
		run  func(*gateway)
	}{
		{"trace", (*gateway).traceEveryKindOfAddress},
		{"capture's limits", (*gateway).limitAndEndCaptures},
		{"capture", (*gateway).captureThroughAMoveAndAFailover},
		{"metrics", (*gateway).checkMetricsMatchDocs},
		{"status page", (*gateway).checkStatusPage},
		{"no quorum", (*gateway).traceWithoutAQuorum},
	} {
		passed := t.Run(part.name, func(t *testing.T) {
			g.t = t
			part.run(g)
		})
		if !passed {
			return
		}
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func mustContain(t *testing.T, text string, parts ...string) {
	t.Helper()
	if i := slices.IndexFunc(parts, func(part string) bool { return !strings.Contains(text, part) }); i >= 0 {
		t.Errorf("no %q in:\n%s", parts[i], text)
	}
}

// trace runs `bricksctl trace`, checks that its text has all of says, and returns its JSON form.
func (g *gateway) trace(subscriber string, says ...string) *api.TraceResponse {
	g.t.Helper()
	mustContain(g.t, g.bricksctl("trace", subscriber).ok().stdout, says...)
	return decode[*api.TraceResponse](g.bricksctl("trace", subscriber, "-o", "json"))
}

func (g *gateway) traceEveryKindOfAddress() {
	t := g.t
	apiSession := decode[shown](g.add("100.64.1.1,2001:db8:100:1::/64", "--node", "n2", "--qfi", "9", "--max-downlink-kbps", "5000"))
	trace := g.trace("2001:db8:100:1::77", "downlink, by prefix 2001:db8:100:1::/64", fmt.Sprint("uplink, by TEID ", apiSession.UplinkTEID),
		"tunnel to 198.18.1.2 with TEID 16 and QFI 9, at up to 5000 kbit/s", "to the core")
	if byID := g.trace(apiSession.ID); len(trace.Ways) != 2 || len(byID.Ways) != 3 {
		t.Errorf("%d ways by address, and %d by ID", len(trace.Ways), len(byID.Ways))
	}
	for _, way := range trace.Ways {
		for _, n := range way.Nodes {
			holds := n.Node == "n2" || n.Node == apiSession.Standby
			if way.Leader == "" || n.GetSlot() != way.GetSlot() || n.EndsAt != "n2" || n.Drop != "" ||
				(n.FibSession == apiSession.ID) != holds {
				t.Errorf("%v in %v", n, way)
			}
		}
	}

	// A packet for an address without a session is dropped where the trace says.
	stranger := netip.MustParseAddr("100.64.9.9")
	end := g.trace(stranger.String(), "no session has this address", "as unknown_session").Ways[0].Nodes[0].EndsAt
	g.send(netDevice, userPacket(server, stranger, 0))
	await(t, g.Client, func(s *api.Status) bool { return s.Node(end).Drops["unknown_session"] == 1 })

	answer := g.must(g.exchange(establishment(g.smf, 2, append(ueAt("100.64.0.2"), ie.NewFramedRoute("100.70.0.0/16 0.0.0.0 1")))), nil)
	routed := g.trace("100.70.3.4", "of SMF", "tries the routes", "by route 100.70.0.0/16", "PDR 1, FAR 1: tunnel to")
	if routed.Session.Id != fmt.Sprintf("%016x", answer.SenderSEID()) || routed.Ways[0].Nodes[0].Drop != "" {
		t.Error(routed)
	}

	idle := g.establish(subscriber(3))
	g.must(g.smf.Idle(bounded(t), idle))
	g.modify(idle, ie.NewCreateQER(ie.NewQERID(2), ie.NewGateStatus(ie.GateStatusClosed, ie.GateStatusClosed)), ie.NewCreatePDR(
		ie.NewPDRID(5), ie.NewPrecedence(9), ie.NewFARID(1), ie.NewQERID(2),
		ie.NewPDI(ie.NewSourceInterface(ie.SrcInterfaceCore), ie.NewSDFFilter("permit out udp from any 53 to any", "", "", "", 4)),
	))
	if rules := g.trace("100.64.0.3", "any 53 to any`: drop as gate_closed", "tell the SMF").Ways[0].Rules; rules[0].Match.Id != 5 {
		t.Error("the rules are not in order of precedence:", rules)
	}

	g.bricksctl("trace", "100.64.0").fails("100.64.0")
	g.bricksctl("trace", "abc").fails("there is no session")
	g.bricksctl("trace", "100.64.0.3", "--network-instance", "corp").fails("corp")
}

// sharedBuffer is written by a command while the test reads it.
type sharedBuffer struct {
	mutex  sync.Mutex
	buffer bytes.Buffer
}

func (b *sharedBuffer) Write(p []byte) (int, error) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	return b.buffer.Write(p)
}

func (b *sharedBuffer) String() string {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	return b.buffer.String()
}

// runningCapture is a `bricksctl capture` in the background. It is connected to n1 at first.
type runningCapture struct {
	t              *testing.T
	stdout, stderr sharedBuffer
	interrupt      context.CancelFunc
	status         chan int
}

func (g *gateway) startCapture(args ...string) *runningCapture {
	ctx, cancel := context.WithCancel(bounded(g.t))
	c, command := &runningCapture{t: g.t, interrupt: cancel, status: make(chan int, 1)}, g.command(append([]string{"capture"}, args...)...)
	command.SetOut(&c.stdout)
	command.SetErr(&c.stderr)
	go func() { c.status <- cli.Run(ctx, command) }()
	c.await(": capturing", len(g.Nodes()))
	return c
}

func (c *runningCapture) await(text string, times int) {
	c.t.Helper()
	eventually(c.t, text, func() bool { return strings.Count(c.stderr.String(), text) >= times || len(c.status) > 0 })
	mustContain(c.t, c.stderr.String(), text)
}

func (c *runningCapture) wait() outcome {
	status := <-c.status
	return outcome{c.t, c.stdout.String(), c.stderr.String(), status}.ok()
}

// tshark returns some fields of each frame in a capture's content. It skips the test if there is
// no tshark, so call it in a subtest if later steps must still run.
func tshark(t *testing.T, capture string, fields ...string) (frames [][]string) {
	testenv.NeedPrograms(t, "tshark")
	command := exec.Command("tshark", "-n", "-r", "-", "-T", "fields", "-E", "occurrence=l")
	for _, field := range fields {
		command.Args = append(command.Args, "-e", field)
	}
	command.Stdin = strings.NewReader(capture)
	output, err := command.Output()
	check(t, err)
	for line := range strings.Lines(string(output)) {
		frames = append(frames, strings.Split(strings.TrimSuffix(line, "\n"), "\t"))
	}
	return frames
}

func (g *gateway) limitAndEndCaptures() {
	t, s, path := g.t, g.establish(subscriber(4)), filepath.Join(g.t.TempDir(), "ue.pcapng")
	g.bricksctl("capture", "abc", "-w", path).fails("there is no session")
	if _, err := os.Stat(path); err == nil {
		t.Error("a capture that was refused made a file")
	}
	counted, byID := g.startCapture("100.64.0.4", "--count", "3", "-w", path, "-o", "json"), g.startCapture(idOf(s))
	var others []*runningCapture
	for range link.MaxCaptures - 2 {
		others = append(others, g.startCapture("100.64.0.99"))
	}
	g.bricksctl("capture", "100.64.0.4").fails("which is the limit")

	g.pingPong(s, 1)
	summary := decode[map[string]int](counted.wait())
	written, err := os.ReadFile(path)
	check(t, err)
	if summary["frames"] != 3 {
		t.Error(summary)
	}
	t.Run("read by tshark", func(t *testing.T) {
		if frames := tshark(t, string(written), "ip.dst"); len(frames) != 3 {
			t.Error(frames)
		}
	})
	g.must(g.smf.Delete(bounded(t), s))
	mustContain(t, byID.wait().stderr, "the session has ended")
	for _, other := range others {
		other.interrupt()
		mustContain(t, other.wait().stderr, "0 frames written")
	}
	mustContain(t, g.bricksctl("capture", "100.64.0.4", "--duration", "1ms").ok().stderr, "0 frames written")
	eventually(t, "the taps to close", func() bool {
		return !slices.ContainsFunc(g.Nodes(), func(node string) bool { return !strings.Contains(g.scrape(node), "\nbricks_captures 0\n") })
	})
}

func (g *gateway) captureThroughAMoveAndAFailover() {
	t, watched, other := g.t, g.establish(subscriber(5)), g.establish(subscriber(6))
	g.bricksctl("session", "move", idOf(other), "--node", "n3").ok()
	c, want := g.startCapture("100.64.0.5"), map[string]int{}
	// Each round ends with a packet that is dropped, and waits until the capture has written it.
	round := func(handler string) {
		g.pingPong(other, 4)
		g.pingPong(watched, 4)
		mark := len(c.stdout.String())
		g.sendUplink(watched.Uplink.TEID, userPacket(netip.MustParseAddr("100.64.7.7"), server, 0))
		eventually(t, "the capture to flush", func() bool { return strings.Contains(c.stdout.String()[mark:], "spoofed_source") })
		want["in core"], want["in access"] = want["in core"]+4, want["in access"]+5
		want["out "+handler+"/access"], want["out "+handler+"/core"], want[handler+" dropped: spoofed_source"] = 4, 4, 1
	}
	g.bricksctl("session", "move", idOf(watched), "--node", "n4").ok()
	round("n4")
	moved := decode[shown](g.bricksctl("session", "move", idOf(watched), "--node", "n1", "-o", "json"))
	round("n1")
	check(t, g.Kill("n1"))
	c.await(": capturing", 4+3)
	await(t, g.Client, func(s *api.Status) bool { return len(s.Node("n2").StandsInFor) == 1 })
	eventually(t, "every node to steer around n1", func() bool {
		nodes := decode[*api.TraceResponse](g.bricksctl("trace", "100.64.0.5", "-o", "json")).Ways[0].Nodes
		return !slices.ContainsFunc(nodes[1:], func(n *api.Ingress) bool { return n.EndsAt != moved.Standby })
	})
	round(moved.Standby)
	c.interrupt()
	result := c.wait()
	mustContain(t, result.stderr, "n1: it does not answer", " 0 lost")
	t.Run("read by tshark", func(t *testing.T) { checkCapturedFrames(t, result.stdout, want) })
}

// checkCapturedFrames checks that a capture of the UE 100.64.0.5 has as many frames of each kind
// as want says, and that as many frames left the interconnect as entered it.
func checkCapturedFrames(t *testing.T, capture string, want map[string]int) {
	got, crossings := map[string]int{}, map[string]int{}
	for _, f := range tshark(t, capture, "frame.interface_name", "frame.packet_flags_direction", "frame.comment", "ip.src", "ip.dst") {
		node, link, _ := strings.Cut(f[0], "/")
		if f[3] != "100.64.0.5" && f[4] != "100.64.0.5" && f[3] != "100.64.7.7" {
			t.Error("not the subscriber's:", f)
		}
		if f[2] != "" {
			got[node+" "+f[2]]++
		}
		switch inbound := strings.HasSuffix(f[1], "1"); {
		case link == "interconnect":
			crossings[f[1]]++
		case inbound:
			got["in "+link]++
		default:
			got["out "+f[0]]++
		}
	}
	if both := slices.Collect(maps.Values(crossings)); !maps.Equal(got, want) || len(both) != 2 || both[0] != both[1] {
		t.Errorf("got  %v\nwant %v\ncrossings %v", got, want, crossings)
	}
}

func (g *gateway) traceWithoutAQuorum() {
	// A client that reads nothing holds up no node's stop.
	stream, err := g.Capture(bounded(g.t), &api.Subscriber{By: &api.Subscriber_Address{Address: "100.64.0.6"}})
	check(g.t, err)
	_, err = stream.Recv()
	check(g.t, err)
	check(g.t, g.Kill("n2"))
	check(g.t, g.Kill("n4"))
	mustContain(g.t, g.bricksctl("trace", "100.64.0.6").ok().stdout, "cannot be read", "session ", "stays here", "it does not answer")
	mustContain(g.t, g.fetch(lab.StatusAddress("n3"), "/"), "No quorum", "n4 is down")
}
