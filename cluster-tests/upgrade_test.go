package clustertests

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// TestUpgradeFromTheLatestRelease replaces a released cluster's nodes with today's, one at
// a time, while API sessions and PFCP sessions carry checked traffic and are being replaced.
// As in the rolling-restart drill, no packet may be lost.
func TestUpgradeFromTheLatestRelease(t *testing.T) {
	needPhone(t)
	// With the default timeout, a busy machine could cause a failover, which loses packets.
	l := upReleasedLab(t, 4, "heartbeat.timeout=1s")
	check(t, build())
	service := openServiceConnections(l)
	reports := startPeriodicReports(l)
	// The two loads take different address families, so that their UEs' addresses differ.
	// The SMF's low threshold keeps usage reports under way throughout.
	apiLoad := startCheckedLoad(l, "API", sim.Options{Family: "ipv6"})
	pfcpLoad := startCheckedLoad(l, "PFCP", sim.Options{
		Family: "ipv4", PFCP: sim.PFCPOptions{Gateway: lab.PFCP, Threshold: 4000, Attempts: 20},
	})

	added := map[string]string{} // the IDs of the sessions that bricksctl added, by IPv4 address
	// exercise uses the cluster after so many of its nodes have been upgraded.
	exercise := func(upgraded int) {
		// Every node, old or new, takes a write. A dual-stack session spans shards.
		for i, node := range l.Nodes() {
			ipv4, ipv6 := fmt.Sprintf("100.66.%d.%d", upgraded, i+1), fmt.Sprintf("2001:db8:101:%d%d::/64", upgraded, i)
			added[ipv4] = decode[shown](l.releasedBricksctl("--server", lab.APIAddress(node), "-o", "json",
				"session", "add", "--ue", ipv4+","+ipv6, "--ran", "198.18.1.2", "--downlink-teid", "7")).ID
		}
		service.setWeights(1+upgraded, 1)
		service.expectSameBackends()
		reports.awaitEverySession()
		apiLoad.awaitPackets()
		pfcpLoad.awaitPackets()
	}
	exercise(0)
	for i, node := range l.Nodes() {
		t.Log("upgrading", node)
		l.restartWith(node, binDir)
		exercise(i + 1)
	}

	apiLoad.stopAndCheck()
	pfcpLoad.stopAndCheck()
	for _, bin := range []string{l.releasedBin, binDir} {
		l.bricksctlFrom(bin, "verify")
		l.bricksctlFrom(bin, "status")
		listed := decode[[]shown](l.bricksctlFrom(bin, "session", "list", "-o", "json"))
		for ue, id := range added {
			if !slices.ContainsFunc(listed, func(s shown) bool { return s.ID == id && len(s.UE) == 2 && s.UE[0] == ue }) {
				t.Errorf("the bricksctl in %s does not list session %s of %s", bin, id, ue)
			}
		}
		services := decode[[]*api.Service](l.bricksctlFrom(bin, "service", "list", "-o", "json"))
		if len(services) != 1 || int(services[0].Backends[0].GetWeight()) != 1+len(l.Nodes()) {
			t.Errorf("the bricksctl in %s does not show the service's last weights: %v", bin, services)
		}
	}

	// Deleting the sessions brings the SMF their last usage.
	check(t, apiLoad.close())
	check(t, pfcpLoad.close())
	signalling := pfcpLoad.SMF.Result()
	if usage := signalling.Usage; len(signalling.Faults()) > 0 || usage.ReportedBytes != usage.SentBytes || usage.Undercounted > 0 {
		t.Errorf("the SMF saw the faults %q, and was reported %v", signalling.Faults(), usage)
	}
}

// checkedLoad is a population of sessions whose traffic runs, and is checked, throughout the upgrade.
type checkedLoad struct {
	*sim.Load
	t       *testing.T
	name    string
	traffic *sim.Traffic
	// stop ends the traffic, and close deletes the sessions. Both may be called again.
	stop  func() (sim.Result, error)
	close func() error
}

// startCheckedLoad creates the sessions and starts their traffic. The name is for messages.
func startCheckedLoad(l releasedLab, name string, options sim.Options) *checkedLoad {
	options.Sessions, options.Rate, options.Size, options.Churn = 200, 1000, "576", 20
	ctx := context.Background() // the traffic lasts as long as the test, whose every wait has its own limit
	load, err := sim.NewLoad(ctx, l.Lab, options)
	check(l.t, err)
	c := &checkedLoad{Load: load, t: l.t, name: name, traffic: load.Start(ctx)}
	c.stop = sync.OnceValues(c.traffic.Stop)
	c.close = sync.OnceValue(func() error { return load.Close(!l.t.Failed()) })
	l.t.Cleanup(func() {
		// These do anything only after the test has failed.
		_, _ = c.stop()
		_ = c.close()
	})
	return c
}

// awaitPackets waits until several more packets have been delivered for each session, on average.
func (c *checkedLoad) awaitPackets() {
	c.t.Helper()
	enough, deadline := c.traffic.Delivered()+1000, time.Now().Add(patience)
	for c.traffic.Delivered() < enough {
		if time.Now().After(deadline) {
			c.t.Fatalf("the %s sessions' traffic has stopped", c.name)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// stopAndCheck ends the traffic, and requires that no packet and no acknowledged session was lost.
func (c *checkedLoad) stopAndCheck() {
	c.t.Helper()
	result, err := c.stop()
	check(c.t, err)
	c.t.Logf("%s sessions: %+v, and %d sessions replaced", c.name, result.Tally, result.Churned)
	if !result.Clean() || result.Churned == 0 {
		c.t.Errorf("the %s sessions had lost or wrong packets, or no writes", c.name)
	}
	missing, err := c.Missing(bounded(c.t))
	check(c.t, err)
	if missing > 0 {
		c.t.Errorf("%d acknowledged %s sessions were lost", missing, c.name)
	}
	if afterwards := c.Sweep(bounded(c.t)); !afterwards.Clean() {
		c.t.Errorf("%s sessions, afterwards: %+v", c.name, afterwards)
	}
}

// periodicReports is a second SMF, whose sessions each report their usage every second. The node that makes a
// report must relay it to the node with the PFCP address, so the reports show that the nodes' relays work together.
type periodicReports struct {
	t     *testing.T
	seids []uint64
	// reported has the SMF's SEID of each session that has reported since the set was last cleared.
	reported sync.Map
}

// startPeriodicReports sets up the association, and establishes enough sessions for every node to have some.
func startPeriodicReports(l releasedLab) *periodicReports {
	t, p := l.t, &periodicReports{t: l.t}
	socket, err := l.ListenUDP(netip.AddrPortFrom(lab.SMF, smf.Port))
	check(t, err)
	client := smf.New(socket, smf.Options{
		Gateway: lab.PFCP, Attempts: 20, OnReport: func(report *smf.Message) { p.reported.Store(report.SEID, true) },
	})
	t.Cleanup(func() { check(t, client.Close()) })
	_, err = client.Associate(bounded(t))
	check(t, err)
	everySecond := smf.Encode(ie.NewUpdatePDR(ie.NewPDRID(smf.DownlinkPDR), ie.NewURRID(2)), ie.NewCreateURR(
		ie.NewURRID(2), ie.NewMeasurementMethod(0, 1, 0), ie.NewReportingTriggers(periodic>>16, 0), ie.NewMeasurementPeriod(time.Second),
	))
	for host := range byte(16) {
		s := &smf.Session{IPv4: netip.AddrFrom4([4]byte{100, 66, 100, host + 1})}
		_, err = client.Establish(bounded(t), s)
		check(t, err)
		_, err = client.Modify(bounded(t), s, everySecond)
		check(t, err)
		p.seids = append(p.seids, s.SEID)
	}
	return p
}

// awaitEverySession waits for a new report from each session.
func (p *periodicReports) awaitEverySession() {
	p.t.Helper()
	p.reported.Clear()
	isSilent := func(seid uint64) bool {
		_, reported := p.reported.Load(seid)
		return !reported
	}
	for deadline := time.Now().Add(patience); slices.ContainsFunc(p.seids, isSilent); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			p.t.Fatal("the periodic usage reports of some PFCP sessions no longer reach the SMF")
		}
	}
}

// serviceConnections is one UE's UDP connections to a service with two back ends.
// Each connection must keep its back end, while the weights change and the nodes restart.
type serviceConnections struct {
	lab      releasedLab
	phone    *lab.Phone
	backends map[net.Conn]string // the back end that first answered each connection
}

// The service's address, and its back ends on the lab's server host.
var (
	upgradedService  = netip.MustParseAddrPort("198.18.3.1:6000")
	upgradedBackends = []string{"198.18.2.2", "198.18.2.3"}
)

// openServiceConnections creates the service, its back ends and the UE.
func openServiceConnections(l releasedLab) *serviceConnections {
	for _, backend := range upgradedBackends {
		var socket net.PacketConn
		check(l.t, l.In("net", func() (err error) {
			socket, err = net.ListenPacket("udp", fmt.Sprintf("%s:%d", backend, upgradedService.Port()))
			return err
		}))
		l.t.Cleanup(func() { socket.Close() })
		go answerWithName(socket, backend)
	}
	phone, err := l.AttachPhone(bounded(l.t), &api.Session{Ue: []string{"100.65.0.1"}, Ran: "198.18.1.3"})
	check(l.t, err)
	l.t.Cleanup(func() { check(l.t, phone.Detach()) })
	return &serviceConnections{lab: l, phone: phone, backends: map[net.Conn]string{}}
}

// answerWithName answers each datagram with a name, until the socket is closed.
func answerWithName(socket net.PacketConn, name string) {
	for {
		_, from, err := socket.ReadFrom(make([]byte, 1))
		if err != nil {
			return
		}
		_, _ = socket.WriteTo([]byte(name), from) // the UE asks again
	}
}

// setWeights sets the weights of the two back ends, and then opens some more connections.
func (s *serviceConnections) setWeights(first, second int) {
	t := s.lab.t
	s.lab.releasedBricksctl("service", "set", upgradedService.Addr().String(), "--affinity", "connection", "--idle-timeout", "1h",
		"--backend", fmt.Sprintf("%s=%d,%s=%d", upgradedBackends[0], first, upgradedBackends[1], second))
	for range 20 {
		var conn net.Conn
		check(t, s.phone.In(func() (err error) {
			conn, err = net.Dial("udp", upgradedService.String())
			return err
		}))
		t.Cleanup(func() { conn.Close() })
		s.backends[conn] = s.askBackend(conn)
	}
}

// expectSameBackends requires each connection to be answered by its first back end.
func (s *serviceConnections) expectSameBackends() {
	for conn, want := range s.backends {
		if got := s.askBackend(conn); got != want {
			s.lab.t.Errorf("the connection from %v moved from the back end %s to %s", conn.LocalAddr(), want, got)
		}
	}
}

// askBackend returns the name of the back end that answers a connection.
func (s *serviceConnections) askBackend(conn net.Conn) string {
	t, answer := s.lab.t, make([]byte, 100)
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		_, err := conn.Write([]byte{0})
		check(t, err)
		check(t, conn.SetReadDeadline(time.Now().Add(time.Second)))
		size, err := conn.Read(answer)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			check(t, err)
			return string(answer[:size])
		}
	}
	t.Fatalf("the service does not answer %v", conn.LocalAddr())
	return ""
}
