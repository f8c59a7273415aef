package clustertests

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// verdict formats a response's cause, with its Offending IE or Failed Rule ID, as in "66 IE 56" or "73 PDR 9".
func verdict(answer *smf.Message) string {
	if rule := answer.Find(ie.FailedRuleID); rule != nil {
		return fmt.Sprintf("%d %s %d", answer.Cause(), []string{"PDR", "FAR", "QER", "URR"}[rule[0]], rule.Number(1, len(rule)-1))
	}
	return strings.TrimSuffix(fmt.Sprintf("%d IE %d", answer.Cause(), answer.Find(ie.OffendingIE).Number(0, 2)), " IE 0")
}

func TestPFCPRequests(t *testing.T) {
	g := upGateway(t, map[string]string{
		"pfcp.peers":        lab.SMF.String(),
		"pfcp.pools":        "100.127.0.0/29, 2001:db8:1ff::/48, corp=100.127.0.0/30",
		"network_instances": "corp=100",
		"pfcp.placement":    "ran:198.18.1.11=n4, instance:corp=region:west, pool:100.64.0.128/25=N3",
	})
	for _, part := range []struct {
		name string
		run  func(*gateway)
	}{
		{"refusals", (*gateway).checkRefusals},
		{"associations", (*gateway).checkAssociations},
		{"pools", (*gateway).checkAddressPools},
		{"placement", (*gateway).checkPlacement},
		{"operators", (*gateway).checkOperatorsView},
		{"repeats", (*gateway).checkRetransmissions},
	} {
		t.Run(part.name, func(t *testing.T) {
			g.t = t
			part.run(g)
			g.verify()
		})
	}
}

// checkRefusals sends bad requests, and checks that each gets the right cause and changes nothing.
func (g *gateway) checkRefusals() {
	s, other := g.establish(subscriber(1)), g.establish(subscriber(2))
	before := g.bricksctl("session", "get", idOf(s)).ok().stdout
	pdr := func(parts ...*ie.IE) *ie.IE {
		return ie.NewCreatePDR(ie.NewPDRID(9), ie.NewFARID(1), ie.NewPDI(append(parts, ie.NewSourceInterface(ie.SrcInterfaceCore))...))
	}
	far := func(parts ...*ie.IE) *ie.IE {
		return ie.NewUpdateFAR(ie.NewFARID(1), ie.NewUpdateForwardingParameters(parts...))
	}
	deep := smf.Element(ie.PDI)
	for range 3000 {
		deep = smf.Element(ie.PDI, deep)
	}
	var manyURRs []*ie.IE
	for id := range uint32(30) {
		manyURRs = append(manyURRs, ie.NewCreateURR(ie.NewURRID(10+id), ie.NewMeasurementMethod(0, 1, 0), ie.NewReportingTriggers(0, 0)))
	}
	for _, c := range []struct {
		want string
		bad  smf.Elements
	}{
		{"66 IE 56", smf.Encode(ie.NewCreatePDR(ie.NewFARID(1)))},
		{"66 IE 2", smf.Encode(ie.NewCreatePDR(ie.NewPDRID(9), ie.NewFARID(1)))},
		{"66 IE 44", smf.Encode(ie.NewCreateFAR(ie.NewFARID(9)))},
		{"67 IE 21", smf.Encode(ie.NewCreatePDR(ie.NewPDRID(9), ie.NewFARID(2), ie.NewPDI(ie.NewSourceInterface(ie.SrcInterfaceAccess))))},
		{"68 IE 23", smf.Encode(pdr(ie.New(ie.SDFFilter, []byte{1, 0, 0xff, 0xff, 'p'})))},
		{"68 IE 84", smf.Encode(far(ie.New(ie.OuterHeaderCreation, []byte{1, 0xc0, 0, 0, 0, 1, 198})))},
		{"68 IE 49", smf.Elements{0, 49, 0, 9}},
		{"69 IE 2", deep},
		{"69 IE 44", smf.Encode(ie.NewUpdateFAR(ie.NewFARID(1), ie.NewApplyAction(smf.Drop|smf.Forward)))},
		{"73 PDR 9", smf.Encode(pdr(ie.NewSDFFilter("permit out ip from nowhere to assigned", "", "", "", 0)))},
		{"73 PDR 9", smf.Encode(pdr(ie.NewApplicationID("video")))},
		{"73 PDR 9", smf.Encode(pdr(ueAt(other.IPv4.String())...))},
		{"73 PDR 9", smf.Encode(pdr(ie.NewFTEID(1, other.Uplink.TEID, lab.GTPU[0].AsSlice(), nil, 0)))},
		{"73 PDR 9", smf.Encode(pdr(ie.NewFramedRoute("0.0.0.0/0")))},
		{"73 PDR 2", smf.Encode(ie.NewRemoveFAR(ie.NewFARID(2)))},
		{"73 PDR 1", smf.Encode(ie.NewUpdatePDR(ie.NewPDRID(1), ie.NewQERID(9)))},
		{"73 FAR 2", smf.Encode(ie.NewCreateFAR(ie.NewFARID(2), ie.NewApplyAction(smf.Drop)))},
		{"73 FAR 1", smf.Encode(far(ie.NewOuterHeaderCreation(0x100, 1, "127.0.0.1", "", 0, 0, 0)))},
		{"73 QER 9", smf.Encode(ie.NewUpdateQER(ie.NewQERID(9)))},
		{"73 URR 9", smf.Encode(ie.NewQueryURR(ie.NewURRID(9)))},
		{"73 URR 39", smf.Encode(manyURRs...)},
		{"75", smf.Element(0x7000, make([]byte, 40_000))},
	} {
		harmless := smf.Encode(ie.NewUpdateQER(ie.NewQERID(1), ie.NewGateStatus(1, 1)), ie.NewQueryURR(ie.NewURRID(1)))
		answer := g.exchange(smf.Marshal(message.MsgTypeSessionModificationRequest, s.GatewaySEID, g.smf.NextSequence(), harmless, c.bad))
		if verdict(answer) != c.want || answer.SEID != s.SEID {
			g.t.Errorf("%.40x: got %s for SEID %d, want %s", c.bad, verdict(answer), answer.SEID, c.want)
		}
	}
	if after := g.bricksctl("session", "get", idOf(s)).ok().stdout; after != before {
		g.t.Errorf("refused requests changed\n%s\ninto\n%s", before, after)
	}

	short := establishment(g.smf, 7, ueAt("100.64.0.3"))
	binary.BigEndian.PutUint16(short[2:], 20)
	for want, request := range map[string][]byte{
		"65":       smf.Marshal(message.MsgTypeSessionDeletionRequest, 12345, g.smf.NextSequence()),
		"66 IE 57": smf.Marshal(message.MsgTypeSessionEstablishmentRequest, 0, g.smf.NextSequence(), g.smf.NodeID()),
		"68":       short,
		"73 PDR 1": establishment(g.smf, 7, ueAt(s.IPv4.String())),
		"76":       smf.Marshal(message.MsgTypePFDManagementRequest, 0, g.smf.NextSequence()),
	} {
		if answer := g.exchange(request); verdict(answer) != want || request[1] == 50 && answer.Find(ie.NodeID) == nil {
			g.t.Errorf("%.40x: got %s, want %s", request, verdict(answer), want)
		}
	}
	g.pingPong(s, 1)
	g.pingPong(other, 1)
}

func (g *gateway) exists(s *smf.Session) bool {
	return g.bricksctl("session", "get", idOf(s)).status == 0
}

func (g *gateway) awaitGone(s *smf.Session) {
	await(g.t, g.Client, func(*api.Status) bool { return !g.exists(s) })
}

// checkAssociations checks that SMFs cannot touch each other's sessions, and what a restart or a release does to their own.
func (g *gateway) checkAssociations() {
	t, ctx, started := g.t, bounded(g.t), time.Unix(1_700_000_000, 0)
	stranger := openSMF(t, g, netip.AddrPortFrom(lab.SMF.Next(), smf.Port), smf.Options{Attempts: 1, Interval: 100 * time.Millisecond})
	if _, err := stranger.smf.Associate(ctx); !errors.Is(err, smf.ErrNoAnswer) {
		t.Errorf("a stranger's setup: %v", err)
	}
	unassociated := openSMF(t, g, netip.AddrPortFrom(lab.SMF, 0), smf.Options{NodeID: "third.example"})
	if answer, _ := unassociated.smf.Establish(ctx, subscriber(10)); verdict(answer) != "72" {
		t.Errorf("without an association: %s", verdict(answer))
	}

	second := g.associate(9000, smf.Options{NodeID: "second.example", Started: started})
	ours, theirs := g.establish(subscriber(11)), subscriber(12)
	g.must(second.smf.Establish(ctx, theirs))
	if answer, _ := second.smf.Delete(ctx, ours); verdict(answer) != "65" {
		t.Errorf("deleting another SMF's session: %s", verdict(answer))
	}
	g.must(second.smf.Request(ctx, message.MsgTypeAssociationUpdateRequest, 0, second.smf.NodeID()))
	_, err := second.smf.Request(ctx, message.MsgTypeHeartbeatRequest, 0, smf.Encode(ie.NewRecoveryTimeStamp(time.Now())))
	check(t, err)
	g.must(second.smf.Associate(ctx))
	g.pingPong(theirs, 1)

	// An SMF that thinks that the gateway restarted sends its session again, with the TEIDs that the gateway chose.
	restored := *theirs
	g.must(second.smf.Establish(ctx, &restored))
	g.pingPong(&restored, 1)
	if g.exists(theirs) {
		t.Error("the restored session's earlier self is left")
	}

	restarted := g.associate(9001, smf.Options{NodeID: "second.example", Started: started.Add(time.Hour)})
	g.must(restarted.smf.Establish(ctx, theirs))
	g.awaitGone(&restored)
	release := smf.Marshal(message.MsgTypeAssociationReleaseRequest, 0, restarted.smf.NextSequence(), restarted.smf.NodeID())
	g.must(restarted.smf.Exchange(ctx, release))
	g.must(restarted.smf.Exchange(ctx, release))
	g.awaitGone(theirs)

	// The gateway sets up an association with an SMF that only answers.
	socket, err := g.ListenUDP(netip.AddrPortFrom(netip.MustParseAddr("198.19.0.7"), smf.Port))
	check(t, err)
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	g.bricksctl("settings", "set", "pfcp.connect=198.19.0.7").ok()
	buffer := make([]byte, 1500)
	size, from, err := socket.ReadFromUDPAddrPort(buffer)
	check(t, err)
	setup, err := message.ParseAssociationSetupRequest(buffer[:size])
	check(t, err)
	if from != lab.PFCP || !setup.UPFunctionFeatures.HasFTUP() || !setup.UPFunctionFeatures.HasEMPU() {
		t.Errorf("from %v: %+v", from, setup)
	}
	_, err = socket.WriteToUDPAddrPort(smf.Marshal(message.MsgTypeAssociationSetupResponse, 0, setup.Sequence(),
		smf.Encode(ie.NewNodeID("", "", "passive.example"), ie.NewCause(1), ie.NewRecoveryTimeStamp(started))), from)
	check(t, err)
	await(t, g.Client, func(s *api.Status) bool {
		return slices.ContainsFunc(s.Pfcp.GetAssociations(), func(a *api.Association) bool { return a.NodeId == "passive.example" })
	})
	g.bricksctl("settings", "set", "pfcp.connect=").ok()
	g.bricksctl("smf", "forget", "passive.example").ok()
	g.bricksctl("smf", "forget", "passive.example").fails("no SMF has the Node ID")
	g.pingPong(ours, 1)
}

func (g *gateway) checkAddressPools() {
	draw := func(seid uint64, instance string, flags uint8) (answer *smf.Message, v4, v6 netip.Addr) {
		answer = g.exchange(
			establishment(g.smf, seid, []*ie.IE{ie.NewNetworkInstanceFQDN(instance), ie.New(ie.UEIPAddress, []byte{flags})}),
		)
		v4, v6 = answer.Find(ie.CreatedPDR).Find(ie.UEIPAddress).UEAddresses()
		return answer, v4, v6
	}
	const chooseV4, chooseBoth = 0x10, 0x30
	given := map[netip.Addr]*smf.Session{}
	for seid := uint64(100); seid < 106; seid++ {
		answer, v4, v6 := draw(seid, "internet", chooseBoth)
		if last := v4.AsSlice(); answer.Err() != nil || given[v4] != nil || last[3] < 1 || last[3] > 6 || !lab.Subscribers[1].Contains(v6) {
			g.t.Fatalf("%s, %v and %v after %v", verdict(answer), v4, v6, given)
		}
		given[v4] = &smf.Session{
			IPv4:        v4,
			GatewaySEID: answer.SenderSEID(),
			SEID:        seid,
			Uplink:      answer.CreatedTunnel(2),
			Downlink:    smf.TunnelAt(station, uint32(seid)),
		}
	}
	if answer, _, _ := draw(106, "internet", chooseV4); verdict(answer) != "79" {
		g.t.Errorf("from a full pool: %s", verdict(answer))
	}
	answer, overlapping, _ := draw(107, "corp", chooseV4)
	if answer.Err() != nil || given[overlapping] == nil {
		g.t.Fatalf("in another instance: %s, %v", verdict(answer), overlapping)
	}
	g.pingPong(given[overlapping], 1)
	g.must(g.smf.Delete(bounded(g.t), given[overlapping]))

	// An address is taken even while only an uplink PDR has it.
	answer = g.exchange(
		smf.Marshal(message.MsgTypeSessionEstablishmentRequest, 0, g.smf.NextSequence(), g.smf.NodeID(), g.smf.FSEID(108), smf.Encode(
			ie.NewCreatePDR(ie.NewPDRID(1), ie.NewFARID(1), ie.NewPDI(
				ie.NewSourceInterface(ie.SrcInterfaceAccess), ie.NewFTEID(0x05, 0, nil, nil, 0), ie.New(ie.UEIPAddress, []byte{chooseV4}))),
			ie.NewCreateFAR(ie.NewFARID(1), ie.NewApplyAction(smf.Forward)))),
	)
	again, _ := answer.Find(ie.CreatedPDR).Find(ie.UEIPAddress).UEAddresses()
	answer, _, _ = draw(109, "internet", chooseV4)
	if again != overlapping || verdict(answer) != "79" {
		g.t.Errorf("got %v, with only %v free, and then %s", again, overlapping, verdict(answer))
	}
	byDNN := g.exchange(establishment(g.smf, 110, ueAt(again.String()), ie.NewAPNDNN("corp")))
	if want := "73 PDR 1"; verdict(byDNN) != want ||
		verdict(g.exchange(establishment(g.smf, 111, ueAt("100.64.0.1"), ie.NewAPNDNN("corp")))) != "1" {
		g.t.Error("the DNN does not stand for a missing network instance")
	}
}

func (g *gateway) checkPlacement() {
	byPool := g.establish(subscriber(200))
	byInstance := &smf.Session{
		GatewaySEID: g.exchange(establishment(g.smf, 200, append(ueAt("100.64.0.200"), ie.NewNetworkInstance("Corp")))).SenderSEID(),
	}
	pool, instance := g.show(byPool), g.show(byInstance)
	if pool.Node != "n3" || instance.Region != "west" || instance.Node != "n2" && instance.Node != "n4" {
		g.t.Errorf("placed on %s and %s", pool.Node, instance.Node)
	}
	old := byPool.Downlink
	g.must(g.smf.Handover(bounded(g.t), byPool, smf.TunnelAt(otherStation, 5)))
	g.expect(old, -1)
	g.pingPong(byPool, 1)
	if g.show(byPool).Node != "n4" {
		g.t.Error("the session did not follow its base station")
	}
	g.bricksctl("session", "move", idOf(byPool), "--node", "n1").ok()
	g.must(g.smf.Query(bounded(g.t), byPool))
	if g.show(byPool).Node != "n1" {
		g.t.Error("the rule undid the operator's move")
	}
}

func (g *gateway) checkOperatorsView() {
	s := g.establish(subscriber(20))
	g.pingPong(s, 3)
	shown := g.show(s)
	got := fmt.Sprintln(shown.Ue, shown.Ran, shown.UplinkTeid, shown.DownlinkTeid, shown.Usage.DownlinkBytes, shown.Pfcp.Peer)
	if want := fmt.Sprintln([]string{"100.64.0.20"}, station, s.Uplink.TEID, 20, 3*packetSize, lab.SMF); got != want {
		g.t.Errorf("got %swant %s", got, want)
	}
	if len(shown.Pfcp.Pdrs) != 4 || shown.Pfcp.Urrs[0].Unreported.UplinkPackets != 3 {
		g.t.Errorf("rules: %v", shown.Pfcp)
	}
	text := g.bricksctl("session", "get", "100.64.0.20").ok().stdout
	if !strings.Contains(text, "permit out 58 from ff02::2/128 to assigned") {
		g.t.Error(text)
	}
	g.bricksctl("session", "update", idOf(s), "--qfi", "2").fails("an SMF controls session")
	export := g.bricksctl("session", "export").ok()
	if strings.Contains(export.stdout, "100.64") || !strings.Contains(export.stderr, "PFCP sessions are left out") {
		g.t.Error(export.stdout, export.stderr)
	}
}

// checkRetransmissions repeats each request after its session has gone and the node that
// answered it has died. Another node must send the same response.
func (g *gateway) checkRetransmissions() {
	s := subscriber(30)
	g.smf.Complete(s)
	requests := [][]byte{smf.Marshal(message.MsgTypeSessionEstablishmentRequest, 0, g.smf.NextSequence(), g.smf.Establishment(s))}
	answers := []*smf.Message{g.exchange(requests[0])}
	check(g.t, s.Accept(answers[0]))
	for _, kind := range []uint8{message.MsgTypeSessionModificationRequest, message.MsgTypeSessionDeletionRequest} {
		g.pingPong(s, 2)
		request := smf.Marshal(kind, s.GatewaySEID, g.smf.NextSequence(), smf.Encode(ie.NewQueryURR(ie.NewURRID(1))))
		requests, answers = append(requests, request), append(answers, g.exchange(request))
		if usage := answers[len(answers)-1].Usage(); len(usage) != 1 || usage[0].Bytes.Total != 4*packetSize {
			g.t.Fatalf("usage %+v", usage)
		}
	}
	holder := g.holder()
	check(g.t, g.Kill(holder))
	for i, request := range requests {
		if again := g.exchange(request); !bytes.Equal(again.Raw, answers[i].Raw) {
			g.t.Errorf("request %d was answered\n%x and then\n%x", i, answers[i].Raw, again.Raw)
		}
	}
	g.bricksctl("session", "get", s.IPv4.String()).fails("no session has the address")
	next := g.holder()
	check(g.t, g.Start(bounded(g.t), holder))
	g.verify()
	if next == holder || g.smf.Counts().Restarts > 0 {
		g.t.Errorf("the address went from %s to %s; %+v", holder, next, g.smf.Counts())
	}
}
