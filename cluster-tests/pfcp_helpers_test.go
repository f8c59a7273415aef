package clustertests

import (
	"bytes"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/lab/inprocess"
	"github.com/bricks/bricks/internal/testbed/smf"
)

const (
	ranDevice port.ID = iota // the base stations' side of the wire
	netDevice                // the servers' side

	packetSize = 100 // bytes in a UE's IP packet
)

// Two base stations and a server, all played by the test.
var station, otherStation, server = lab.SimRAN[0], lab.SimRAN[1], lab.SimServers[0]

// gateway is a cluster in this process, with an associated SMF and a queue to send and receive single packets.
type gateway struct {
	testCluster
	*testSMF
	wire port.Queue
}

// testSMF is a simulated SMF, and the reports that it has received.
type testSMF struct {
	smf     *smf.Client
	reports chan *smf.Message
}

func upGateway(t *testing.T, settings map[string]string) *gateway {
	// Tests expect each packet in turn, so there must be no GTP-U echo, and no failover caused by a busy machine.
	settings["echo_interval"], settings["heartbeat.timeout"] = "1h", "1s"
	g := &gateway{testCluster: upCluster(t, lab.Options{Settings: settings})}
	driver, err := g.OpenWire()
	check(t, err)
	t.Cleanup(func() { check(t, driver.Close()) })
	g.wire, g.testSMF = driver.Queue(0), g.associate(smf.Port, smf.Options{})
	return g
}

func openSMF(t testing.TB, testbed lab.Testbed, address netip.AddrPort, options smf.Options) *testSMF {
	socket, err := testbed.ListenUDP(address)
	check(t, err)
	s := &testSMF{reports: make(chan *smf.Message, 1000)}
	options.Gateway, options.OnReport = lab.PFCP, func(m *smf.Message) { s.reports <- m }
	if options.Attempts == 0 { // a busy machine must not fail the test
		options.Attempts, options.Interval = int(patience/(300*time.Millisecond)), 300*time.Millisecond
	}
	s.smf = smf.New(socket, options)
	t.Cleanup(func() { _ = s.smf.Close() })
	return s
}

// associate opens another SMF on a UDP port, and sets up its association.
func (g *gateway) associate(udpPort uint16, options smf.Options) *testSMF {
	s := openSMF(g.t, g, netip.AddrPortFrom(lab.SMF, udpPort), options)
	g.must(s.smf.Associate(bounded(g.t)))
	return s
}

// must ends the test unless a request was answered and accepted.
func (g *gateway) must(answer *smf.Message, err error) *smf.Message {
	if err == nil {
		err = answer.Err()
	}
	if err != nil {
		g.t.Helper()
		g.t.Fatal(err)
	}
	return answer
}

// subscriber returns an unestablished session at 100.64.0.n.
func subscriber(n byte) *smf.Session {
	return &smf.Session{IPv4: netip.AddrFrom4([4]byte{100, 64, 0, n}), QFI: 1, Downlink: smf.TunnelAt(station, uint32(n))}
}

func (g *gateway) establish(s *smf.Session) *smf.Session {
	g.t.Helper()
	g.must(g.smf.Establish(bounded(g.t), s))
	return s
}

func (g *gateway) modify(s *smf.Session, elements ...*ie.IE) *smf.Message {
	g.t.Helper()
	return g.must(g.smf.Modify(bounded(g.t), s, smf.Encode(elements...)))
}

// establishment returns a Session Establishment Request with a downlink PDR, an uplink PDR and their FARs.
// The IEs in downlink go into the downlink PDI, and those in more into the request.
func establishment(c *smf.Client, seid uint64, downlink []*ie.IE, more ...*ie.IE) []byte {
	rules := smf.Encode(append([]*ie.IE{
		ie.NewCreatePDR(ie.NewPDRID(1), ie.NewPDI(append(downlink, ie.NewSourceInterface(ie.SrcInterfaceCore))...), ie.NewFARID(1)),
		ie.NewCreatePDR(
			ie.NewPDRID(2),
			ie.NewPDI(ie.NewSourceInterface(ie.SrcInterfaceAccess), ie.NewFTEID(0x05, 0, nil, nil, 0)),
			ie.NewFARID(2),
		),
		ie.NewCreateFAR(ie.NewFARID(1), ie.NewApplyAction(smf.Forward), ie.NewForwardingParameters(
			ie.NewDestinationInterface(
				ie.DstInterfaceAccess,
			),
			ie.NewOuterHeaderCreation(0x100, uint32(seid), station.String(), "", 0, 0, 0),
		)),
		ie.NewCreateFAR(ie.NewFARID(2), ie.NewApplyAction(smf.Forward)),
	}, more...)...)
	return smf.Marshal(message.MsgTypeSessionEstablishmentRequest, 0, c.NextSequence(), c.NodeID(), c.FSEID(seid), rules)
}

// ueAt returns a UE IP Address IE for a downlink PDI.
func ueAt(address string) []*ie.IE { return []*ie.IE{ie.NewUEIPAddress(0x06, address, "", 0, 0)} }

func (g *gateway) exchange(request []byte) *smf.Message {
	g.t.Helper()
	answer, err := g.smf.Exchange(bounded(g.t), request)
	check(g.t, err)
	return answer
}

func (s *testSMF) nextReport(t *testing.T) *smf.Message {
	select {
	case report := <-s.reports:
		return report
	case <-time.After(patience):
		t.Helper()
		t.Fatal("no report came")
		return nil
	}
}

// idOf returns a PFCP session's ID in the API, which is its SEID in hexadecimal.
func idOf(s *smf.Session) string { return fmt.Sprintf("%016x", s.GatewaySEID) }

// show returns a PFCP session as bricksctl shows it.
func (g *gateway) show(s *smf.Session) *api.Session {
	g.t.Helper()
	return decode[*api.Session](g.bricksctl("session", "get", idOf(s), "-o", "json"))
}

// holder returns the node that has the cluster's PFCP address.
func (g *gateway) holder() string {
	return await(g.t, g.Client, func(s *api.Status) bool { return s.Pfcp.GetNode() != "" }).Pfcp.Node
}

func udpPacket(from, to netip.Addr, udpPort uint16, payload []byte) []byte {
	packet := append(make([]byte, inet.IPv4HeaderSize+inet.UDPHeaderSize), payload...)
	inet.PutUDP(packet[inet.IPv4HeaderSize:], udpPort, udpPort)
	inet.PutIP(packet, inet.AddrFrom(from), inet.AddrFrom(to), inet.ProtocolUDP, 0)
	return packet
}

// userPacket returns a UDP packet of packetSize bytes. Its last byte is number, and its ports are 5000 + number.
func userPacket(from, to netip.Addr, number int) []byte {
	return udpPacket(from, to, uint16(5000+number), append(make([]byte, packetSize-29), byte(number)))
}

func (g *gateway) send(device port.ID, packet []byte) {
	frame, _ := g.wire.Allocate()
	frame.Resize(copy(frame.Room(), packet))
	header := inet.Ethernet{Destination: lab.RouterMAC, Source: lab.SimMAC, Type: inet.EtherTypeIPv4}
	header.Put(frame.Prepend(inet.EthernetSize)[:inet.EthernetSize])
	g.wire.Send(device, []port.Packet{frame})
}

func (g *gateway) sendGTPU(from netip.Addr, content []byte) {
	g.send(ranDevice, udpPacket(from, lab.GTPU[0], gtpu.Port, content))
}

func (g *gateway) sendUplink(teid uint32, packet []byte) {
	content := append(make([]byte, gtpu.MinHeaderSize), packet...)
	gtpu.PutGPDU(content, teid, 0, gtpu.Uplink)
	g.sendGTPU(station, content)
}

// arrival is a packet that left the cluster. Its header is set if it came in a tunnel.
type arrival struct {
	to netip.Addr
	gtpu.Header
	payload []byte
}

func (g *gateway) receive(device port.ID) (a arrival) {
	g.t.Helper()
	frames := make([]port.Packet, 1)
	for deadline := time.Now().Add(patience); g.wire.Receive(device, frames) == 0; g.wire.Wait(time.Millisecond) {
		if time.Now().After(deadline) {
			g.t.Fatalf("no packet came\n%s", g.bricksctl("status", "-v").stdout)
		}
	}
	defer g.wire.Free(frames)
	var ip inet.IP
	packet := bytes.Clone(frames[0].Bytes()[inet.EthernetSize:])
	ip.Parse(packet)
	a.to, a.payload = ip.Destination.Netip(), packet
	if device == ranDevice {
		content := inet.ParseUDP(ip.Payload(packet)).Payload()
		check(g.t, a.Parse(content))
		a.payload = a.Payload(content)
	}
	return a
}

// expect checks that the next message to a base station is in tunnel, and is the userPacket
// with this number. The number -1 stands for an End Marker.
func (g *gateway) expect(tunnel smf.Tunnel, number int) {
	g.t.Helper()
	a := g.receive(ranDevice)
	got := -1
	if a.Type == gtpu.GPDU {
		got = int(a.payload[len(a.payload)-1])
	}
	if a.to != tunnel.V4 || a.TEID != tunnel.TEID || got != number {
		g.t.Fatalf("number %d came as %+v, want %d in %+v", got, a, number, tunnel)
	}
}

// pingPong sends count packets downlink and count uplink, one at a time, and waits for each.
func (g *gateway) pingPong(s *smf.Session, count int) {
	g.t.Helper()
	for number := range count {
		g.send(netDevice, userPacket(server, s.IPv4, number))
		g.expect(s.Downlink, number)
		g.sendUplink(s.Uplink.TEID, userPacket(s.IPv4, server, number))
		g.receive(netDevice)
	}
}

// quietCluster starts a cluster of one node that logs nothing, for a fuzz target, which has no *testing.T.
func quietCluster(f *testing.F) *inprocess.Cluster {
	cluster, err := inprocess.Up(f.Context(), lab.Options{Nodes: 1, Settings: map[string]string{"shards": "2"}}, zerolog.Nop())
	check(f, err)
	f.Cleanup(func() { check(f, cluster.Down()) })
	return cluster
}
