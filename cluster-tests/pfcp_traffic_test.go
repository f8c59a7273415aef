package clustertests

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// Bits of the Usage Report Trigger IE (TS 29.244, 8.2.41), whose three octets are read as one number.
const (
	periodic        = 1 << 16
	volumeThreshold = 1 << 17
	timeThreshold   = 1 << 18
	immediate       = 1 << 23
	volumeQuota     = 1 << 8
	timeQuota       = 1 << 9
	termination     = 1 << 11
)

func TestPFCPTraffic(t *testing.T) {
	g := upGateway(t, map[string]string{})
	for _, part := range []struct {
		name string
		run  func(*gateway, *smf.Session)
	}{
		{"paging and handover", (*gateway).pageAndHandOver},
		{"flows", (*gateway).addAndChangeAFlow},
		{"neighbours", (*gateway).reachSubscribersAndTheirNetworks},
		{"moves", (*gateway).countExactlyAcrossMoves},
		{"thresholds and quotas", (*gateway).reportByVolume},
		{"time", (*gateway).reportByTime},
		{"a deaf SMF", (*gateway).checkUnacknowledgedReports},
		{"crash", (*gateway).keepUsageThroughACrash},
		{"lost tunnels", (*gateway).reportLostTunnelsAndPaths},
	} {
		passed := t.Run(part.name, func(t *testing.T) {
			g.t = t
			s := g.establish(subscriber(1))
			part.run(g, s)
			g.verify()
			g.must(g.smf.Delete(bounded(t), s))
			if len(g.reports) > 0 {
				t.Errorf("a report too many: %x", (<-g.reports).Raw)
			}
		})
		if !passed {
			return
		}
	}
}

// awaitDrops waits until the nodes together have dropped count packets for a reason.
func (g *gateway) awaitDrops(reason string, count uint64) {
	await(g.t, g.Client, func(s *api.Status) bool {
		var total uint64
		for _, node := range s.Nodes {
			total += node.Drops[reason]
		}
		return total == count
	})
}

func (g *gateway) pageAndHandOver(s *smf.Session) {
	ctx, old := bounded(g.t), s.Downlink
	g.bricksctl("settings", "set", "buffer.packets=5").ok()
	for round, node := range []string{"n2", "n3"} {
		g.must(g.smf.Idle(ctx, s))
		for number := range 6 {
			packet := userPacket(server, s.IPv4, 0) // one flow, which the router keeps in order
			packet[packetSize-1] = byte(number)
			g.send(netDevice, packet)
		}
		report := g.nextReport(g.t)
		if report.SEID != s.SEID || report.Find(ie.DownlinkDataReport).Find(ie.PDRID).Number(0, 2) != smf.DownlinkPDR {
			g.t.Fatalf("%x", report.Raw)
		}
		g.awaitDrops("buffer_full", uint64(round+1))
		g.bricksctl("session", "move", idOf(s), "--node", node).ok()
		g.must(g.smf.Activate(ctx, s, old))
		for number := range 5 {
			g.expect(s.Downlink, number)
		}
	}
	for range 2 { // the second handover changes nothing, and so sends no End Marker
		g.must(g.smf.Handover(ctx, s, smf.TunnelAt(otherStation, 77)))
	}
	g.expect(old, -1)
	g.pingPong(s, 1)
}

// addAndChangeAFlow adds, changes and removes a QoS flow, with requests shaped as Open5GS shapes them.
func (g *gateway) addAndChangeAFlow(s *smf.Session) {
	core, access := ie.NewSourceInterface(ie.SrcInterfaceCore), ie.NewSourceInterface(ie.SrcInterfaceAccess)
	filter := func(ports string) *ie.IE {
		return ie.NewSDFFilter("permit out udp from any "+ports+" to any", "", "", "", 4)
	}
	reference := ie.New(ie.SDFFilter, []byte{0x10, 0, 0, 0, 0, 4})
	answer := g.modify(
		s,
		ie.NewCreatePDR(
			ie.NewPDRID(6),
			ie.NewPrecedence(9),
			ie.NewPDI(access, ie.NewFTEID(0x0f, 0, nil, nil, 5), reference),
			ie.NewFARID(2),
			ie.NewQERID(2),
		),
		ie.NewCreatePDR(ie.NewPDRID(5), ie.NewPrecedence(9), ie.NewPDI(core, filter("5001")), ie.NewFARID(1), ie.NewQERID(2)),
		ie.NewCreateQER(ie.NewQERID(2), ie.NewGateStatus(ie.GateStatusClosed, ie.GateStatusOpen), ie.NewQFI(2)),
	)
	if tunnel := answer.CreatedTunnel(6); tunnel != s.Uplink {
		g.t.Errorf("the same CHOOSE ID gave %+v and %+v", s.Uplink, tunnel)
	}
	for round, inFlow := range []int{1, 2} {
		for number := range 3 {
			g.send(netDevice, userPacket(server, s.IPv4, number))
			if a := g.receive(ranDevice); (a.QFI == 2) != (number == inFlow) {
				g.t.Errorf("packet %d came with QFI %d", number, a.QFI)
			}
		}
		g.sendUplink(s.Uplink.TEID, userPacket(s.IPv4, server, inFlow))
		g.awaitDrops("gate_closed", uint64(round+1))
		g.modify(
			s,
			ie.NewUpdatePDR(ie.NewPDRID(5), ie.NewPDI(core, filter("5002"))),
			ie.NewUpdatePDR(ie.NewPDRID(6), ie.NewPDI(access, reference)),
		)
	}
	g.modify(s, ie.NewRemovePDR(ie.NewPDRID(5)), ie.NewRemovePDR(ie.NewPDRID(6)), ie.NewRemoveQER(ie.NewQERID(2)))
	g.pingPong(s, 3)
}

func (g *gateway) reachSubscribersAndTheirNetworks(s *smf.Session) {
	answer := g.must(g.exchange(establishment(g.smf, 2, append(ueAt("100.64.0.2"), ie.NewFramedRoute("100.70.0.0/16 0.0.0.0 1")))), nil)
	router := &smf.Session{SEID: 2, GatewaySEID: answer.SenderSEID(), Uplink: answer.CreatedTunnel(2), Downlink: smf.TunnelAt(station, 2)}
	for number := range 16 {
		behind := netip.AddrFrom4([4]byte{100, 70, byte(number), 1})
		g.sendUplink(s.Uplink.TEID, userPacket(s.IPv4, behind, number))
		g.expect(router.Downlink, number)
		g.sendUplink(router.Uplink.TEID, userPacket(behind, s.IPv4, number))
		g.expect(s.Downlink, number)
	}
	g.verify()
	g.must(g.smf.Delete(bounded(g.t), router))
}

// expectUsage checks that a message has exactly one usage report, with this URR, sequence
// number and trigger, and with the bytes of so many uplink and downlink packets.
func (g *gateway) expectUsage(m *smf.Message, urr, number, trigger uint32, uplink, downlink uint64) {
	g.t.Helper()
	usage, want := m.Usage(), smf.Volume{
		Total:    (uplink + downlink) * packetSize,
		Uplink:   uplink * packetSize,
		Downlink: downlink * packetSize,
	}
	if len(usage) != 1 || usage[0].URR != urr || usage[0].Sequence != number || usage[0].Trigger != trigger || usage[0].Bytes != want {
		g.t.Fatalf("%+v, want report %d of URR %d for %#x with %+v", usage, number, urr, trigger, want)
	}
}

func (g *gateway) countExactlyAcrossMoves(s *smf.Session) {
	for number, node := range []string{"n1", "n2", "n3", "n4", "n2", "n1"} {
		g.pingPong(s, 3)
		g.bricksctl("session", "move", idOf(s), "--node", node).ok()
		g.pingPong(s, 2)
		g.expectUsage(g.must(g.smf.Query(bounded(g.t), s)), 1, uint32(number), immediate, 5, 5)
	}
	g.pingPong(s, 1)
	g.expectUsage(g.modify(s, ie.NewRemoveURR(ie.NewURRID(1))), 1, 6, termination, 1, 1)

	// A new URR starts from nothing, though it reuses the old URR's counters.
	g.pingPong(s, 1)
	g.modify(
		s,
		ie.NewCreateURR(ie.NewURRID(8), ie.NewMeasurementMethod(0, 1, 0), ie.NewReportingTriggers(0, 0)),
		ie.NewUpdatePDR(ie.NewPDRID(2), ie.NewURRID(8)),
	)
	g.pingPong(s, 4)
	g.expectUsage(g.modify(s, ie.NewPFCPSMReqFlags(0x04)), 8, 0, immediate, 4, 0)
}

func (g *gateway) reportByVolume(s *smf.Session) {
	grant := func(packets uint64) *ie.IE { return ie.NewVolumeQuota(1, packets*packetSize, 0, 0) }
	g.modify(
		s,
		ie.NewUpdateURR(ie.NewURRID(1), ie.NewReportingTriggers(0x02, 0x01), ie.NewVolumeThreshold(1, 6*packetSize, 0, 0), grant(10)),
	)
	g.pingPong(s, 1)
	g.expectUsage(g.must(g.smf.Query(bounded(g.t), s)), 1, 0, immediate, 1, 1)
	g.pingPong(s, 2)
	g.expectUsage(g.nextReport(g.t), 1, 1, volumeThreshold, 2, 2)
	g.pingPong(s, 2)
	g.send(netDevice, userPacket(server, s.IPv4, 9))
	g.awaitDrops("over_quota", 1)
	g.expectUsage(g.nextReport(g.t), 1, 2, volumeQuota, 2, 2)
	g.modify(s, ie.NewUpdateURR(ie.NewURRID(1), ie.NewVolumeThreshold(1, 1<<30, 0, 0), grant(2)))
	g.pingPong(s, 1)
	g.expectUsage(g.nextReport(g.t), 1, 3, volumeQuota, 1, 1)
}

func (g *gateway) reportByTime(s *smf.Session) {
	g.pingPong(s, 2)
	for number, c := range []struct {
		trigger uint32
		limit   *ie.IE
	}{
		{timeThreshold, ie.NewTimeThreshold(time.Second)}, {periodic, ie.NewMeasurementPeriod(time.Second)}, {timeQuota, ie.NewTimeQuota(time.Second)},
	} {
		urr := uint32(10 + number)
		g.modify(
			s,
			ie.NewUpdatePDR(ie.NewPDRID(1), ie.NewURRID(urr)),
			ie.NewCreateURR(
				ie.NewURRID(urr),
				ie.NewMeasurementMethod(0, 1, 1),
				ie.NewReportingTriggers(uint8(c.trigger>>16), uint8(c.trigger>>8)),
				c.limit,
			),
		)
		report := g.nextReport(g.t)
		g.expectUsage(report, urr, 0, c.trigger, 0, 0)
		if seconds := report.Find(ie.UsageReportWithinSessionReportRequest).Find(ie.DurationMeasurement).Number(0, 4); seconds == 0 {
			g.t.Errorf("URR %d measured no time", urr)
		}
		if exhausted := g.show(s).Pfcp.Urrs[1].QuotaExhausted; exhausted != (c.trigger == timeQuota) {
			g.t.Errorf("URR %d is exhausted: %v", urr, exhausted)
		}
		// Later reports may be on their way. The final one says how many.
		for later := g.modify(s, ie.NewRemoveURR(ie.NewURRID(urr))).Usage()[0].Sequence - 1; later > 0; later-- {
			g.nextReport(g.t)
		}
	}
}

// checkUnacknowledgedReports checks that a report that the SMF never acknowledged comes with the final report.
func (g *gateway) checkUnacknowledgedReports(*smf.Session) {
	const udpPort = 9000
	first, s := g.associate(udpPort, smf.Options{NodeID: "deaf.example"}), subscriber(2)
	s.Threshold = 2 * packetSize
	g.must(first.smf.Establish(bounded(g.t), s))
	check(g.t, first.smf.Close())
	g.pingPong(s, 1)
	await(g.t, g.Client, func(*api.Status) bool { return g.show(s).Pfcp.Urrs[0].Reports == 1 })
	g.send(netDevice, userPacket(server, s.IPv4, 0))
	g.expect(s.Downlink, 0)

	// Requests may come from any port, and reports still go to the closed one.
	other := openSMF(g.t, g, netip.AddrPortFrom(lab.SMF, udpPort+1), smf.Options{})
	usage := g.must(other.smf.Delete(bounded(g.t), s)).Usage()
	if len(usage) != 2 || usage[0].Bytes.Total != 2*packetSize || usage[1].Bytes.Total != packetSize || usage[1].Sequence != 1 {
		g.t.Errorf("%+v", usage)
	}
}

func (g *gateway) keepUsageThroughACrash(s *smf.Session) {
	g.pingPong(s, 5)
	// The list shows what checkpoints have saved, without asking the nodes.
	var handler string
	await(g.t, g.Client, func(*api.Status) bool {
		listed := decode[[]*api.Session](g.bricksctl("session", "list", "-o", "json"))[0]
		handler = listed.Node
		return listed.Usage.UplinkPackets+listed.Usage.DownlinkPackets == 10
	})
	check(g.t, g.Kill(handler))
	check(g.t, g.Start(bounded(g.t), handler))
	g.verify()
	g.pingPong(s, 2)
	g.expectUsage(g.must(g.smf.Query(bounded(g.t), s)), 1, 0, immediate, 7, 7)
}

func (g *gateway) reportLostTunnelsAndPaths(s *smf.Session) {
	g.sendGTPU(station, gtpu.AppendErrorIndication(nil, s.Downlink.TEID+1, station))
	g.sendGTPU(station, gtpu.AppendErrorIndication(nil, s.Downlink.TEID, station))
	if report := g.nextReport(g.t); report.SEID != s.SEID || report.Find(ie.ErrorIndicationReport).Find(ie.FTEID).FTEID() != s.Downlink {
		g.t.Fatalf("%x", report.Raw)
	}

	g.bricksctl("settings", "set", "echo_interval=1s").ok()
	for _, news := range []uint16{ie.UserPlanePathFailureReport, ie.UserPlanePathRecoveryReport} {
		for news == ie.UserPlanePathRecoveryReport && len(g.reports) == 0 {
			if echo := g.receive(ranDevice); echo.Type == gtpu.EchoRequest && echo.to == station {
				g.sendGTPU(station, gtpu.AppendEchoResponse(nil, echo.Sequence))
			}
		}
		report := g.nextReport(g.t)
		if report.Type != message.MsgTypeNodeReportRequest ||
			!slices.Equal(report.Find(news).Find(ie.RemoteGTPUPeer), append([]byte{2}, station.AsSlice()...)) {
			g.t.Fatalf("%x", report.Raw)
		}
	}
	g.bricksctl("settings", "set", "echo_interval=1h").ok()
	g.testSMF = &testSMF{g.smf, nil} // more may follow, as the station has stopped answering again
}
