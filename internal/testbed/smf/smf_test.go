package smf

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/internal/inet"
)

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// gateway is the client's peer, which a test plays with go-pfcp.
type gateway struct {
	testing.TB
	socket inet.Socket
	client *Client
}

func newGateway(t testing.TB, options Options) gateway {
	loopback := netip.MustParseAddrPort("127.0.0.1:0")
	far, err := inet.Listen(loopback, nil)
	check(t, err)
	near, err := inet.Listen(loopback, nil)
	check(t, err)
	options.Gateway = netip.MustParseAddrPort(far.LocalAddr().String())
	g := gateway{t, far, New(near, options)}
	t.Cleanup(func() { check(t, errors.Join(far.Close(), g.client.Close())) })
	return g
}

func (g gateway) read() (message.Message, []byte) {
	buffer := make([]byte, 2048)
	size, _, err := g.socket.ReadFromUDPAddrPort(buffer)
	check(g, err)
	m, err := message.Parse(buffer[:size])
	check(g, err)
	return m, buffer[:size]
}

func marshal(t testing.TB, m message.Message) []byte {
	b := make([]byte, m.MarshalLen())
	check(t, m.MarshalTo(b))
	return b
}

func (g gateway) write(m message.Message) {
	_, err := g.socket.WriteToUDPAddrPort(marshal(g, m), g.client.Address())
	check(g, err)
}

var (
	ok       = ie.NewCause(ie.CauseRequestAccepted)
	nodeID   = ie.NewNodeID("192.0.2.1", "", "")
	gtpuAddr = netip.MustParseAddr("192.0.2.2")
)

// established returns an accepting answer, whose TEIDs are for UplinkPDR and the PDRs after it.
func established(seid uint64, sequence uint32, teids ...uint32) message.Message {
	elements := []*ie.IE{nodeID, ok, ie.NewFSEID(77, net.IPv4(192, 0, 2, 1), nil)}
	for i, teid := range teids {
		elements = append(elements, ie.NewCreatedPDR(ie.NewPDRID(uint16(UplinkPDR+i)), ie.NewFTEID(1, teid, gtpuAddr.AsSlice(), nil, 0)))
	}
	return message.NewSessionEstablishmentResponse(0, 0, seid, sequence, 0, elements...)
}

func usageReport(seid uint64, sequence uint32) message.Message {
	return message.NewSessionReportRequest(0, 0, seid, sequence, 0, ie.NewReportType(0, 0, 1, 1),
		ie.NewDownlinkDataReport(ie.NewPDRID(DownlinkPDR)),
		ie.NewUsageReportWithinSessionReportRequest(
			ie.NewURRID(1), ie.NewURSEQN(4), ie.NewUsageReportTrigger(2, 0, 0), ie.NewVolumeMeasurement(0x25, 30, 0, 20, 0, 0, 2)))
}

func TestARequestIsSentThreeTimesAlike(t *testing.T) {
	g := newGateway(t, Options{Interval: time.Millisecond})
	if _, err := g.client.Heartbeat(t.Context()); !errors.Is(err, ErrNoAnswer) {
		t.Fatal(err)
	}
	_, first := g.read()
	for range 2 {
		if _, again := g.read(); !bytes.Equal(again, first) {
			t.Errorf("%x, then %x", first, again)
		}
	}
	if counts := g.client.Counts(); counts.Requests != 1 || counts.Retransmitted != 2 || counts.Unanswered != 1 {
		t.Errorf("%+v", counts)
	}
}

func TestAnswersFindTheirRequestsInAnyOrder(t *testing.T) {
	const outstanding = 100
	g := newGateway(t, Options{Interval: time.Hour})
	var calls errgroup.Group
	var requests []message.Message
	for seid := range uint64(outstanding) {
		calls.Go(func() error {
			_, err := g.client.Delete(t.Context(), &Session{SEID: seid + 1000, GatewaySEID: seid})
			return err
		})
		request, _ := g.read()
		requests = append(requests, request)
	}
	for _, request := range slices.Backward(requests) {
		g.write(message.NewSessionDeletionResponse(0, 0, request.SEID()+1000, request.Sequence(), 0, ok))
	}
	check(t, calls.Wait())
}

func TestASessionFromAssociationToReport(t *testing.T) {
	reports := make(chan *Message, 3)
	g := newGateway(t, Options{Interval: time.Hour, OnReport: func(m *Message) { reports <- m }})
	s := &Session{IPv4: netip.MustParseAddr("100.64.0.1"), QFI: 9, DownlinkKbps: 5000}
	var calls errgroup.Group
	calls.Go(func() (err error) {
		if _, err = g.client.Associate(t.Context()); err == nil {
			_, err = g.client.Establish(t.Context(), s)
		}
		return err
	})
	request, _ := g.read()
	g.write(message.NewAssociationSetupResponse(request.Sequence(), nodeID, ok, ie.NewUPFunctionFeatures(0x10, 0, 0x10, 0)))
	request, _ = g.read()
	g.write(established(1, request.Sequence(), 5, 6, 5))
	check(t, calls.Wait())
	if s.GatewaySEID != 77 || s.Uplink != TunnelAt(gtpuAddr, 5) {
		t.Errorf("%+v", s)
	}
	rules := request.(*message.SessionEstablishmentRequest)
	rate, _ := rules.CreateQER[0].MBRDL()
	ue, _ := rules.CreatePDR[0].UEIPAddress()
	if len(rules.CreatePDR) != 4 || len(rules.CreateFAR) != 3 || !rules.CreateURR[0].HasVOLTH() || rate != 5000 ||
		ue.IPv4Address.String() != "100.64.0.1" || !g.client.Has(MNOP) {
		t.Errorf("%+v", rules)
	}

	for range 2 {
		g.write(usageReport(s.SEID, 1))
		if answer, _ := g.read(); answer.SEID() != 77 || answer.Sequence() != 1 {
			t.Errorf("%+v", answer)
		}
	}
	report := <-reports
	want := Usage{URR: 1, Sequence: 4, Trigger: 2 << 16, Bytes: Volume{Total: 30, Downlink: 20}, Packets: Volume{Downlink: 2}}
	if pdr, paged := report.DownlinkData(); len(reports) > 0 || !slices.Equal(report.Usage(), []Usage{want}) || !paged || pdr != 1 {
		t.Errorf("%+v, and %d more reports", report.Usage(), len(reports))
	}
}

func TestARestartShowsInHeartbeats(t *testing.T) {
	g := newGateway(t, Options{})
	for sequence, started := range []int64{1, 1, 2} {
		g.write(message.NewHeartbeatRequest(uint32(sequence), ie.NewRecoveryTimeStamp(time.Unix(started, 0)), nil))
		if answer, _ := g.read(); answer.(*message.HeartbeatResponse).RecoveryTimeStamp == nil {
			t.Error("the answer has no recovery time stamp")
		}
	}
	if counts := g.client.Counts(); counts.Restarts != 1 {
		t.Errorf("%+v", counts)
	}
}

func TestAWrongEstablishmentAnswerIsCaught(t *testing.T) {
	for name, answer := range map[string]message.Message{
		"another session":    established(2, 0, 5, 6, 5),
		"no tunnels":         established(1, 0),
		"CHOOSE ID ignored":  established(1, 0, 5, 6, 7),
		"one tunnel for all": established(1, 0, 5, 5, 5),
	} {
		m, err := Parse(marshal(t, answer))
		check(t, err)
		if (&Session{SEID: 1}).Accept(m) == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(marshal(f, established(1, 1, 5, 6, 5)))
	f.Add(marshal(f, usageReport(1, 1)))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		m, err := Parse(datagram)
		if err != nil {
			return
		}
		_, _, _ = m.Usage(), m.Err(), (&Session{SEID: m.SEID}).Accept(m)
		m.DownlinkData()
		var again Elements
		for kind, value := range m.All() {
			_, _ = value.FTEID(), value.OuterHeader()
			value.UEAddresses()
			again = append(again, Element(kind, value)...)
		}
		if !bytes.Equal(again, m.Elements) {
			t.Errorf("%x became %x", m.Elements, again)
		}
	})
}

func BenchmarkEstablishment(b *testing.B) {
	client, answer := newGateway(b, Options{}).client, marshal(b, established(1, 1, 5, 6, 5))
	client.features.Store(uint32(FTUP))
	for b.Loop() {
		s := Session{SEID: 1, IPv4: gtpuAddr, QFI: 1}
		client.Complete(&s)
		Marshal(message.MsgTypeSessionEstablishmentRequest, 0, 1, client.Establishment(&s))
		m, err := Parse(answer)
		check(b, errors.Join(err, s.Accept(m)))
	}
}
