package balancer

import (
	"math"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/keyhash"
)

const idle = time.Minute

var address = inet.Addr4(0xc6120301)

// nodes is a cluster of balancers that receive each other's announcements.
type nodes struct {
	testing.TB
	all   []*Balancer
	spec  link.Service
	limit int
	now   time.Duration
	lossy bool // announcements are lost
}

func newNodes(t testing.TB, count int, byConnection bool, weights ...int) *nodes {
	n := &nodes{TB: t, spec: link.Service{Address: address, ByConnection: byConnection, IdleTimeout: idle}, limit: 200_000}
	for range count {
		n.all = append(n.all, New(keyhash.New([]byte("test"))))
	}
	n.setWeights(weights...)
	n.install(n.export())
	return n
}

// setWeights makes a new revision of the pool. Back end i is left out if its weight is negative.
func (n *nodes) setWeights(weights ...int) {
	n.spec.Revision, n.spec.Backends = n.spec.Revision+1, nil
	for i, weight := range weights {
		if weight >= 0 {
			n.spec.Backends = append(n.spec.Backends, link.Backend{Address: inet.Addr4(0xc6120200 + uint32(i)), Weight: weight})
		}
	}
	for _, b := range n.all {
		b.SetServices([]link.Service{n.spec}, n.limit, n.now)
	}
}

func (n *nodes) export() [][]byte { return n.all[0].ExportTable(n.all[0].Directory().Service(address)) }

func (n *nodes) install(images [][]byte) {
	for _, b := range n.all {
		if err := b.Directory().Service(address).InstallTable(images); err != nil {
			n.Fatal(err)
		}
	}
}

func flowOf(device, port int) inet.Flow {
	return inet.Flow{Source: inet.Addr4(0x64400000 + uint32(device)), Destination: address, SourcePort: uint16(port), Protocol: 17}
}

// send forwards a packet on a node, announces its connection if need be, and returns the back end's number.
func (n *nodes) send(node int, f inet.Flow) (int, Outcome) {
	b := n.all[node]
	backend, outcome := b.Forward(b.Directory(), b.Directory().Service(address), f, true, n.now)
	if outcome == Learned {
		announcement := b.AppendAnnouncement(nil, Connection{f, backend})
		for _, other := range n.all {
			if other != b && !n.lossy && other.ReceiveAnnouncement(uint8(node), announcement, n.now) != nil {
				n.Fatal("an announcement was refused")
			}
		}
	}
	return int(uint8(backend.Lo)), outcome
}

// knowsReply reports whether a node would translate a back end's reply to the flow.
func (n *nodes) knowsReply(node int, f inet.Flow, backend int) bool {
	f.Destination = inet.Addr4(0xc6120200 + uint32(backend))
	c, outcome := n.all[node].Reply(n.all[node].Directory(), f.Reversed(), n.now)
	return outcome != Unknown && c.Destination == address
}

func (n *nodes) count(node int) (connections, states int) {
	connections, _ = n.all[node].Count()
	return connections, n.all[node].Directory().Service(address).states.Len()
}

// Packets come to any node, also while a table is being built, and between its building and its use.
func TestStatesKeepTheirBackEnds(t *testing.T) {
	for _, byConnection := range []bool{false, true} {
		random, weights := testseed.Rand(t), []int{1, 1, 1, 1, -1, -1}
		n, want := newNodes(t, 3, byConnection, weights...), map[inet.Flow]int{}
		var burst Burst
		traffic := func(round int) {
			n.now += idle / 200 // so that connections are renewed, and none expires
			for range 400 {
				f := flowOf(random.IntN(100*round), random.IntN(4))
				state := f
				if !byConnection {
					state.SourcePort = 0
				}
				node := random.IntN(3)
				quick := n.all[node].TranslateBurst(n.all[node].Directory(), []inet.Flow{f}, &burst, n.now)[0]
				got, outcome := n.send(node, f)
				if !quick.IsZero() && (outcome != Known || int(uint8(quick.Lo)) != got) {
					t.Fatalf("%v went to %d (%d), but in a burst to %v", f, got, outcome, quick)
				}
				if backend, known := want[state]; outcome > Learned || known && got != backend || !known && weights[got] <= 0 {
					t.Fatalf("%v went to %d (%d), and had %d (%v); the weights are %v", f, got, outcome, backend, known, weights)
				}
				want[state] = got
				if !n.knowsReply(random.IntN(3), f, got) {
					t.Fatalf("the reply to %v is not known", f)
				}
			}
		}
		for round := 1; round < 60; round++ {
			changed := 1 + random.IntN(len(weights)-1)
			weights[changed] = random.IntN(6) - 1
			for state, backend := range want {
				if weights[backend] < 0 {
					delete(want, state)
				}
			}
			n.setWeights(weights...)
			traffic(round)
			images := n.export()
			traffic(round)
			if round%5 != 0 { // or else the next change overtakes it
				n.install(images)
			}
			n.all[random.IntN(3)].Sweep(3, n.now)
			traffic(round)
		}
	}
}

func TestTheTableAloneKnowsTheStatesThatItWasBuiltFrom(t *testing.T) {
	n, want := newNodes(t, 1, true, 1, 2, 3), make([]int, 20_000)
	for i := range want {
		want[i], _ = n.send(0, flowOf(i, 1))
	}
	n.setWeights(0, 5, 1, 9)
	n.install(n.export())
	pool := n.all[0].Directory().Service(address)
	for i, backend := range want {
		if got := pool.Table().Pick(n.all[0].stateHash(pool, flowOf(i, 1))); int(got) != backend {
			t.Fatalf("state %d has back end %d, want %d", i, got, backend)
		}
	}
}

func TestNewStatesFollowTheWeights(t *testing.T) {
	const states, weightSum = 30_000, 10
	weights := []int{1, 0, 2, 3, 4}
	n := newNodes(t, 1, true, 1, 1, 1)
	for round, prepare := range []func(){func() {}, func() { n.setWeights(weights...) }, func() { n.install(n.export()) }} {
		prepare()
		counts, chiSquared := make([]float64, len(weights)), 0.0
		for i := range states {
			backend, _ := n.send(0, flowOf(i, round))
			counts[backend]++
		}
		for i, weight := range weights {
			expected := float64(states * weight / weightSum)
			chiSquared += (counts[i] - expected) * (counts[i] - expected) / max(expected, 0.01)
		}
		if fits := chiSquared < 16.27; fits != (round > 0) { // 3 degrees of freedom, at 0.1%
			t.Errorf("round %d: %v, and chi-squared is %.1f", round, counts, chiSquared)
		}
	}
}

func TestTheStatesOfARemovedBackEndSpreadByTheWeights(t *testing.T) {
	const states = 8000
	n, counts := newNodes(t, 1, false, 1), [3]int{}
	for i := range states {
		n.send(0, flowOf(i, 1))
	}
	n.setWeights(-1, 1, 3)
	n.install(n.export())
	for i := range states {
		backend, _ := n.send(0, flowOf(i, 1))
		counts[backend]++
	}
	if counts[0] != 0 || math.Abs(float64(counts[1])-states/4) > 150 {
		t.Errorf("they went to %v", counts)
	}
}

func TestIdleConnectionsExpireOnEveryNode(t *testing.T) {
	n := newNodes(t, 2, false, 1, 1)
	for device := range 100 {
		n.send(0, flowOf(device, 1))
		n.send(0, flowOf(device, 2))
	}
	for ; n.now < 3*idle; n.now += idle / 10 {
		n.send(0, flowOf(7, 2))
		for node, b := range n.all {
			b.Sweep(1, n.now)
			connections, states := n.count(node)
			if n.now <= idle && (connections != 200 || states != 100) || n.now > idle*5/4 && (connections != 1 || states != 1) {
				t.Fatalf("node %d has %d connections and %d states after %v", node, connections, states, n.now)
			}
		}
	}
}

func TestAShorterTimeoutForgetsOnlyIdleConnections(t *testing.T) {
	n := newNodes(t, 2, true, 1, 1)
	n.spec.IdleTimeout = time.Hour
	n.setWeights(1, -1)
	n.send(0, flowOf(1, 1))
	n.send(0, flowOf(2, 1))
	n.now, n.spec.IdleTimeout = 10*time.Minute, idle
	for n.setWeights(0, 1); n.now < 10*time.Minute+2*idle; n.now += idle / 2 {
		n.all[0].Sweep(1, n.now)
		n.all[1].Sweep(1, n.now)
		if backend, _ := n.send(0, flowOf(1, 1)); backend != 0 || !n.knowsReply(1, flowOf(1, 1), 0) {
			t.Fatalf("the busy connection was forgotten at %v", n.now)
		}
	}
	if connections, _ := n.count(1); connections != 1 {
		t.Errorf("there are %d connections", connections)
	}
}

func TestADeviceOutlivesAConnectionThatGoesToAnotherService(t *testing.T) {
	n := newNodes(t, 1, false, 1)
	b, twin := n.all[0], n.spec
	twin.Address = inet.Addr4(0xc6120302)
	b.SetServices([]link.Service{n.spec, twin}, n.limit, 0)
	n.send(0, flowOf(1, 1))
	n.now += time.Second
	f := flowOf(1, 2)
	n.send(0, f)
	f.Destination = twin.Address
	b.Forward(b.Directory(), b.Directory().Service(twin.Address), f, true, n.now)
	n.setWeights(0, 1)
	if backend, _ := n.send(0, flowOf(1, 3)); backend != 0 {
		t.Error("the device left its back end")
	}
}

func TestADeletedServicesConnectionsLeaveItsSuccessorAlone(t *testing.T) {
	n := newNodes(t, 1, false, 1)
	n.send(0, flowOf(1, 1))
	n.send(0, flowOf(2, 1))
	n.all[0].SetServices([]link.Service{{Address: inet.Addr4(0xc6120302)}}, n.limit, 0)
	n.setWeights(1)
	n.send(0, flowOf(1, 2))
	n.all[0].Sweep(1, n.now)
	if connections, states := n.count(0); connections != 1 || states != 1 {
		t.Errorf("there are %d connections and %d states", connections, states)
	}
}

func TestANodeThatSweepsLateTakesWhatAnotherAdmitted(t *testing.T) {
	n := newNodes(t, 2, true, 1)
	n.limit = 1
	n.setWeights(1)
	n.send(0, flowOf(1, 1))
	n.now += 2 * idle
	n.all[0].Sweep(1, n.now)
	n.send(0, flowOf(1, 2))
	if !n.knowsReply(1, flowOf(1, 2), 0) {
		t.Error("the connection was lost")
	}
}

func TestALossShowsThoughNoAnnouncementFollows(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		n := newNodes(t, 2, true, 1)
		beat := func() (since time.Duration, lost bool) {
			n.now += time.Second
			n.all[1].ReceiveMark(0, n.all[0].AppendMark(nil), n.now)
			_, since, lost = n.all[1].TakeLoss(n.now)
			return since, lost
		}
		n.send(0, flowOf(1, 1))
		beat()
		_, early := beat()
		n.lossy = true
		n.send(0, flowOf(1, 2))
		beat()
		if restarts {
			n.all[0] = New(keyhash.Hasher{})
		}
		if since, lost := beat(); early || !lost || since != 2*time.Second {
			t.Errorf("restarts: %v; lost too early: %v, and then: %v, since %v", restarts, early, lost, since)
		}
	}
}

func TestHeartbeatsThatWaitedThroughAPauseProveNothing(t *testing.T) {
	n := newNodes(t, 2, true, 1)
	old := n.all[0].AppendMark(nil)
	n.all[1].ReceiveMark(0, old, time.Second)
	n.lossy = true
	n.send(0, flowOf(1, 1))
	n.all[1].ReceiveMark(0, old, time.Minute)
	n.all[1].ReceiveMark(0, n.all[0].AppendMark(nil), time.Minute)
	if _, since, lost := n.all[1].TakeLoss(time.Minute + time.Second); !lost || since != time.Second {
		t.Errorf("lost: %v, since %v", lost, since)
	}
}

func TestLimitsRefuseOnlyNewConnections(t *testing.T) {
	n := newNodes(t, 1, true, 1)
	n.limit = MaxPerDevice + 1
	n.setWeights(1)
	for port := range MaxPerDevice {
		n.send(0, flowOf(1, port))
	}
	for _, c := range []struct {
		device, port int
		want         Outcome
	}{{1, MaxPerDevice, Full}, {2, 0, Learned}, {3, 0, Full}, {1, 0, Known}} {
		if _, got := n.send(0, flowOf(c.device, c.port)); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
	n.setWeights(0)
	if _, got := n.send(0, flowOf(2, 0)); got != Known {
		t.Errorf("a draining back end lost a connection: %d", got)
	}
	n.setWeights(-1)
	if _, got := n.send(0, flowOf(2, 0)); got != NoBackend {
		t.Errorf("with no back end: %d", got)
	}
}

func TestACopyRepairsLostAnnouncements(t *testing.T) {
	n, backends := newNodes(t, 2, true, 1, 1), make([]int, 3000)
	for i := range backends {
		n.lossy, n.now = i > 1000 && i < 2900, n.now+time.Millisecond
		backends[i], _ = n.send(0, flowOf(i, 1))
		if _, _, lost := n.all[1].TakeLoss(n.now); lost {
			t.Fatalf("a loss at %d, which may yet be a late announcement", i)
		}
	}
	n.now += time.Second
	from, since, lost := n.all[1].TakeLoss(n.now)
	if _, _, again := n.all[1].TakeLoss(n.now); !lost || again || n.knowsReply(1, flowOf(2000, 1), backends[2000]) {
		t.Fatalf("lost: %v, and again: %v", lost, again)
	}
	for _, part := range copyAll(n.all[from], n.now-since, n.now) {
		if err := n.all[1].Merge(part, n.now); err != nil {
			t.Fatal(err)
		}
	}
	for i, backend := range backends {
		if !n.knowsReply(1, flowOf(i, 1), backend) {
			t.Fatalf("connection %d is missing", i)
		}
	}
}

func TestAnAnnouncementMayComeBeforeItsBackEnd(t *testing.T) {
	n := newNodes(t, 2, true, 1)
	late := n.all[1]
	n.all = n.all[:1]
	n.setWeights(0, 1)
	n.all = append(n.all, late)
	n.send(0, flowOf(1, 1))
	n.setWeights(1, 0)
	if !n.knowsReply(1, flowOf(1, 1), 1) {
		t.Error("the connection was lost")
	}
}

func FuzzHear(f *testing.F) {
	f.Add(New(keyhash.Hasher{}).AppendAnnouncement(nil, Connection{flowOf(1, 1), inet.Addr4(0xc6120200)}))
	n := newNodes(f, 1, true, 1)
	f.Fuzz(func(t *testing.T, message []byte) {
		b := n.all[0]
		heard, merged := b.ReceiveAnnouncement(1, message, n.now), b.Merge(message, n.now)
		b.ReceiveMark(1, message, n.now)
		if heard == nil && len(message) != announcementSize || merged == nil && len(message)%connectionSize != 0 {
			t.Errorf("it took %d bytes", len(message))
		}
		for _, part := range copyAll(b, math.MaxInt64, n.now) {
			if err := b.Merge(part, n.now); err != nil {
				t.Error(err)
			}
		}
		n.now += 2 * idle
		b.Sweep(1, n.now)
		if connections, states := n.count(0); connections != 0 || states != 0 {
			t.Errorf("%d connections and %d states stay", connections, states)
		}
	})
}

// copyAll returns every part of a copy of the balancer's connections.
func copyAll(b *Balancer, within, now time.Duration) (parts [][]byte) {
	for next, done := uint32(0), false; !done; {
		var part []byte
		part, next, done = b.CopyPart(next, within, now)
		parts = append(parts, part)
	}
	return parts
}
