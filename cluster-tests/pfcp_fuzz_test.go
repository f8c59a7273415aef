package clustertests

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// FuzzPFCP sends a real node arbitrary requests, addressed to a session of the fuzzer's own.
// The response must be well formed, and its cause must not be "system failure". A refusal
// must change nothing, and another SMF's session must not change at all.
func FuzzPFCP(f *testing.F) {
	cluster := quietCluster(f)
	operator, err := lab.Connect(cluster)
	check(f, err)
	f.Cleanup(operator.Close)
	fuzzer := openSMF(f, cluster, netip.AddrPortFrom(lab.SMF, smf.Port), smf.Options{})
	bystander := openSMF(f, cluster, netip.MustParseAddrPort("198.19.0.99:8805"), smf.Options{NodeID: "a name that no mutation finds"}).smf
	untouched := subscriber(2)
	_, err = bystander.Associate(f.Context())
	check(f, err)
	_, err = bystander.Establish(f.Context(), untouched)
	check(f, err)
	fetch := func(t testing.TB, s *smf.Session) *api.Session {
		shown, err := operator.GetSession(t.Context(), &api.GetSessionRequest{By: &api.GetSessionRequest_Id{Id: idOf(s)}})
		check(t, err)
		return shown
	}
	asItWas := fetch(f, untouched)

	for kind, bodies := range fuzzSeeds(fuzzer.smf) {
		for _, body := range bodies {
			f.Add(kind, []byte(body))
		}
	}
	f.Fuzz(func(t *testing.T, kind uint8, body []byte) {
		for len(fuzzer.reports) > 0 {
			<-fuzzer.reports
		}
		c, ctx, s := fuzzer.smf, bounded(t), subscriber(1)
		if _, err := c.Establish(ctx, s); err != nil { // an earlier input has ended the association
			_, err = c.Associate(ctx)
			check(t, err)
			_, err = c.Establish(ctx, s)
			check(t, err)
		}
		before, request := fetch(t, s), smf.Marshal(kind, s.GatewaySEID, c.NextSequence(), body[:min(len(body), 60_000)])
		check(t, c.Write(body))
		if !slices.Contains([]uint8{3, 5, 7, 9, 14, 50, 52, 54}, kind) {
			check(t, c.Write(request))
		} else if answer, err := c.Exchange(ctx, request); err != nil || answer.Cause() == 0 || answer.Cause() == ie.CauseSystemFailure {
			t.Fatalf("%+v, %v", answer, err)
		} else if answer.Err() != nil && !proto.Equal(fetch(t, s), before) {
			t.Fatalf("refused with %s, but changed to %v", verdict(answer), fetch(t, s))
		} else if created := answer.SenderSEID(); created != 0 {
			_, _ = c.Delete(ctx, &smf.Session{GatewaySEID: created})
		} else if kind == message.MsgTypeAssociationSetupRequest {
			status, err := operator.GetStatus(ctx, &api.GetStatusRequest{})
			for _, a := range status.GetPfcp().GetAssociations() {
				if a.NodeId != asItWas.Pfcp.Peer && err == nil {
					_, err = operator.EndAssociation(ctx, &api.EndAssociationRequest{NodeId: a.NodeId})
				}
			}
			check(t, err)
		}
		_, _ = c.Delete(ctx, s) // the input may have done so
		if now := fetch(t, untouched); !proto.Equal(now, asItWas) || c.Counts().Malformed > 0 {
			t.Fatalf("another SMF's session is now %v; %+v", now, c.Counts())
		}
	})
}

// fuzzSeeds returns message bodies to start from, by message type.
func fuzzSeeds(c *smf.Client) map[uint8][]smf.Elements {
	dual := &smf.Session{IPv4: subscriber(3).IPv4, IPv6: netip.MustParseAddr("2001:db8:100:3::1"), QFI: 1}
	c.Complete(dual)
	const headerSize = 16
	routed := establishment(c, 9, []*ie.IE{
		ie.New(
			ie.UEIPAddress,
			[]byte{0x34},
		),
		ie.NewNetworkInstanceFQDN("ims.example"),
		ie.NewFramedRoute("100.70.0.0/16"),
		ie.NewFramedIPv6Route("2001:db8:200::/48"),
		ie.NewUEIPAddress(0x0d, "", "2001:db8:300::1", 8, 0),
	}, ie.NewUserID(0x01, "001010000000001", "", "", ""))
	urr := ie.NewCreateURR(
		ie.NewURRID(2),
		ie.NewMeasurementMethod(0, 1, 1),
		ie.NewReportingTriggers(0x17, 0x83),
		ie.NewMeasurementInformation(0x11),
		ie.NewVolumeThreshold(
			7,
			1,
			2,
			3,
		),
		ie.NewVolumeQuota(7, 1<<63, 5, 6),
		ie.NewMeasurementPeriod(time.Hour),
		ie.NewTimeThreshold(time.Hour),
		ie.NewTimeQuota(time.Hour),
		ie.New(ie.QuotaValidityTime, binary.BigEndian.AppendUint32(nil, 1<<31)),
	)
	return map[uint8][]smf.Elements{
		message.MsgTypeHeartbeatRequest: {smf.Marshal(1, 0, 1, smf.Encode(ie.NewRecoveryTimeStamp(time.Unix(0, 0))))},
		message.MsgTypeAssociationSetupRequest: {
			smf.Encode(ie.NewNodeID("", "", "smf.example"), ie.NewRecoveryTimeStamp(time.Unix(0, 0))),
		},
		message.MsgTypeAssociationReleaseRequest:   {c.NodeID()},
		message.MsgTypeSessionEstablishmentRequest: {c.Establishment(dual), routed[headerSize:]},
		message.MsgTypeSessionDeletionRequest:      {nil},
		message.MsgTypeSessionReportResponse:       {smf.Encode(ie.NewCause(65))},
		message.MsgTypeSessionModificationRequest: {
			smf.Encode(
				urr,
				ie.NewUpdatePDR(ie.NewPDRID(1), ie.NewURRID(2)),
				ie.NewQueryURR(ie.NewURRID(1)),
				ie.NewPFCPSMReqFlags(7),
				ie.NewQueryURRReference(1),
			),
			smf.Encode(ie.NewUpdateFAR(ie.NewFARID(1), ie.NewApplyAction(smf.Forward), ie.NewUpdateForwardingParameters(
				ie.NewOuterHeaderCreation(0x300, 1, "198.18.1.11", "2001:db8:1::10", 0, 0, 0), ie.NewPFCPSMReqFlags(2)))),
			smf.Encode(
				ie.NewRemovePDR(ie.NewPDRID(4)),
				ie.NewRemoveFAR(ie.NewFARID(3)),
				ie.NewRemoveURR(ie.NewURRID(1)),
				ie.NewRemoveQER(ie.NewQERID(1)),
				ie.NewCreateQER(ie.NewQERID(1), ie.NewGateStatus(0, 0), ie.NewMBR(1, 2), ie.NewQFI(3)),
				ie.NewCreatePDR(
					ie.NewPDRID(5),
					ie.NewFARID(2),
					ie.NewQERID(1),
					ie.NewPDI(ie.NewSourceInterface(0), ie.NewFTEID(1, 7, lab.GTPU[0].AsSlice(), nil, 0),
						ie.NewQFI(3), ie.NewSDFFilter("permit out tcp from 10.0.0.0/8 1-2,3 to assigned 4", "ab", "", "", 1)),
				),
			),
		},
	}
}
