package apiconv

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// minimal returns a valid session with only the required fields.
func minimal() *api.Session {
	return &api.Session{Ue: []string{"100.64.0.5"}, Ran: "198.18.1.2", DownlinkTeid: 9}
}

func addressBytes(text string) []byte { return netip.MustParseAddr(text).AsSlice() }

func TestEachBadFieldGetsItsError(t *testing.T) {
	const badFlow = " is not PROTOCOL/REMOTE:PORT/UE-PORT, such as udp/192.0.2.1:53/40000"
	ue := func(texts ...string) func(*api.Session) { return func(s *api.Session) { s.Ue = texts } }
	ran := func(text string) func(*api.Session) { return func(s *api.Session) { s.Ran = text } }
	imsi := func(text string) func(*api.Session) { return func(s *api.Session) { s.Imsi = text } }
	flows := func(texts ...string) func(*api.Session) { return func(s *api.Session) { s.Flows = texts } }
	for _, test := range []struct {
		spoil func(*api.Session)
		want  string
	}{
		{ue(), "ue is required"},
		{ue(""), "ue is required"},
		{ue("100.64.0.300"), `ue "100.64.0.300" is not an IP address`},
		{ue("2001:db8::1%eth0"), `ue "2001:db8::1%eth0" is not an IP address`},
		{ue(strings.Repeat("x", 100)), `ue "` + strings.Repeat("x", 64) + `" is not an IP address`},
		{ue("127.0.0.1"), "ue 127.0.0.1 is not a routable unicast address"},
		{ue("100.64.0.0/24"), `ue "100.64.0.0/24" is neither one IPv4 address nor an IPv6 /64`},
		{ue("2001:db8::/56"), `ue "2001:db8::/56" is neither one IPv4 address nor an IPv6 /64`},
		{ue("100.64.0.5", "100.64.0.6"), "ue may hold one IPv4 address and one IPv6 prefix, no more"},
		{ue("2001:db8::/64", "2001:db8:1::/64"), "ue may hold one IPv4 address and one IPv6 prefix, no more"},
		{ran(""), "ran is required"},
		{ran("gnb.example"), `ran "gnb.example" is not an IP address`},
		{ran("224.0.0.1"), "ran 224.0.0.1 is not a routable unicast address"},
		{func(s *api.Session) { s.DownlinkTeid = 0 }, "downlink_teid is required, and may not be 0"},
		{func(s *api.Session) { s.Qfi = 64 }, "qfi 64 is above 63"},
		{func(s *api.Session) { s.MaxUplinkKbps = 1 << 40 }, "a bit rate is above 1099511627775 kbit/s"},
		{func(s *api.Session) { s.MaxDownlinkKbps = 1 << 40 }, "a bit rate is above 1099511627775 kbit/s"},
		{imsi("0010100000001"), `imsi "0010100000001" is not 14 or 15 digits`},
		{imsi("0010100000000001"), `imsi "0010100000000001" is not 14 or 15 digits`},
		{imsi("0010100x0000001"), `imsi "0010100x0000001" is not 14 or 15 digits`},
		{func(s *api.Session) { s.Node = strings.Repeat("n", 65) }, "a node or region name is longer than 64 bytes"},
		{func(s *api.Session) { s.Region = strings.Repeat("r", 65) }, "a node or region name is longer than 64 bytes"},
		{flows("sctp/192.0.2.1:53/1"), `flow "sctp/192.0.2.1:53/1"` + badFlow},
		{flows("udp/192.0.2.1/1"), `flow "udp/192.0.2.1/1"` + badFlow},
		{flows("udp/192.0.2.1:53/65536"), `flow "udp/192.0.2.1:53/65536"` + badFlow},
		{flows("udp/[2001:db8::1]:53/1"), `flow "udp/[2001:db8::1]:53/1": the subscriber has no address of that family`},
		{flows(slices.Repeat([]string{"udp/192.0.2.1:53/1"}, 65)...), "65 flows; a session may have 64"},
	} {
		given := minimal()
		test.spoil(given)
		if rules, err := FromAPI(given); rules != nil || err == nil || err.Error() != test.want {
			t.Errorf("%v: got %v, want %s", given, err, test.want)
		}
	}
}

func TestASessionSurvivesTheRoundTrip(t *testing.T) {
	smallest := minimal()
	smallest.Pinned = new(false)
	largest := &api.Session{
		Ue: []string{"100.64.0.5", "2001:db8:100:1::/64"}, Ran: "2001:db8:1::2", UplinkTeid: 7, DownlinkTeid: 1<<32 - 1,
		Qfi: 63, MaxUplinkKbps: 1, MaxDownlinkKbps: 1<<40 - 1,
		Imsi: "001010123456789", Region: strings.Repeat("r", 64), Pinned: new(true),
		Flows: slices.Repeat([]string{"udp/192.0.2.1:53/40000", "tcp/[2001:db8::1]:443/1"}, MaxFlows/2),
	}
	var decoder session.Decoder // reused, so that a field left over from the previous session would show
	for _, given := range []*api.Session{smallest, largest, smallest} {
		rules, err := Decode(&decoder, given)
		if err != nil {
			t.Fatal(err)
		}
		if got := ToAPI(rules); !proto.Equal(got, given) {
			t.Errorf("%v came back as %v", given, got)
		}
	}
}

func TestTheRoundTripNormalisesText(t *testing.T) {
	rules, err := FromAPI(&api.Session{
		Ue: []string{"2001:DB8:100:1::", "100.64.0.5/32"}, Ran: "::ffff:198.18.1.2", DownlinkTeid: 9, Flows: []string{"UDP/192.0.2.1:53/1"},
	})
	if err != nil {
		t.Fatal(err)
	}
	want := &api.Session{
		Ue: []string{"100.64.0.5", "2001:db8:100:1::/64"}, Ran: "198.18.1.2", DownlinkTeid: 9, Flows: []string{"udp/192.0.2.1:53/1"},
		Pinned: new(false),
	}
	if got := ToAPI(rules); !proto.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if first := session.Describe(rules.FirstKey()); first != "address 100.64.0.5" {
		t.Errorf("the shard is chosen by %s, not by the IPv4 address", first)
	}
}

func TestANodeOrRegionPinsUnlessTheUserSaysOtherwise(t *testing.T) {
	for _, test := range []struct {
		placement *api.Session
		want      bool
	}{
		{&api.Session{}, false},
		{&api.Session{Node: "n1"}, true},
		{&api.Session{Region: "west"}, true},
		{&api.Session{Node: "n1", Pinned: new(false)}, false},
		{&api.Session{Pinned: new(true)}, true},
	} {
		given := minimal()
		proto.Merge(given, test.placement)
		if rules, err := FromAPI(given); err != nil || rules.Pinned != test.want {
			t.Errorf("%v: pinned is %v, with error %v", test.placement, rules.GetPinned(), err)
		}
	}
}

// pfcpSession returns a PFCP session that has every interface and every FAR action.
func pfcpSession() *session.Session {
	const access, core, smf = session.Interface_INTERFACE_ACCESS, session.Interface_INTERFACE_CORE, session.Interface_INTERFACE_CP_FUNCTION
	ue := [][]byte{addressBytes("100.64.0.5")}
	return &session.Session{
		Pfcp: &session.PFCPState{Seid: 0xab, Instance: "internet"},
		Pdrs: []*session.PDR{
			{
				Id: 1, Precedence: 255, Source: core, Ue: ue, FarId: 1, QerIds: []uint32{1, 2}, UrrIds: []uint32{1},
				Routes: [][]byte{session.Route(netip.MustParsePrefix("10.1.0.0/16"))},
			},
			{Id: 2, Precedence: 255, Source: access, Teid: 7, Ue: ue, Qfis: 1<<1 | 1<<63, FarId: 2, QerIds: []uint32{1, 2}},
			{Id: 3, Precedence: 1, Source: smf, Teid: 8, FarId: 1, Filters: []*session.Filter{
				{Id: new(uint32(4)), Description: "permit out udp from any to assigned"}, {Id: new(uint32(4))}, {Tos: 0xb8fc},
			}},
		},
		Fars: []*session.FAR{
			{Id: 1, Action: session.FAR_ACTION_FORWARD, Destination: access, Peer: addressBytes("198.18.1.2"), Teid: 9},
			{Id: 2, Action: session.FAR_ACTION_FORWARD, Destination: core},
			{Id: 3, Action: session.FAR_ACTION_DROP, Destination: smf},
			{Id: 4, Action: session.FAR_ACTION_BUFFER},
			{Id: 5, Action: session.FAR_ACTION_NOTIFY},
		},
		Qers: []*session.QER{{Id: 1, Qfi: 1, MaxUplinkKbps: 100, MaxDownlinkKbps: 900}, {Id: 2, Qfi: 2, MaxDownlinkKbps: 500}},
		Urrs: []*session.URR{{Id: 1, Account: 2, Reports: 3, Reported: []uint64{1, 100, 2, 200}}},
	}
}

func TestAPFCPSessionShowsItsDefaultRules(t *testing.T) {
	want := &api.Session{
		Ue: []string{"100.64.0.5"}, Ran: "198.18.1.2", UplinkTeid: 7, DownlinkTeid: 9, Qfi: 2, MaxUplinkKbps: 100, MaxDownlinkKbps: 500,
		Pinned: new(false), Pfcp: &api.Control{PeerSeid: "00000000000000ab", NetworkInstance: "internet"},
	}
	if got := ToAPI(pfcpSession()); !proto.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := ToAPI(&session.Session{Pfcp: &session.PFCPState{}}); got.Ran != "" || len(got.Ue) > 0 {
		t.Errorf("a session without rules shows as %v", got)
	}
}

func TestRulesAreShownInTheReleasedWords(t *testing.T) {
	var totals session.Totals
	copy(totals.Account(2), []uint64{11, 1100, 22, 2200})
	got := &api.Control{}
	ShowRules(pfcpSession(), got, &totals)
	want := &api.Control{
		Pdrs: []*api.DetectionRule{
			{
				Id:         1,
				Precedence: 255,
				Source:     "core",
				Ue:         []string{"100.64.0.5", "10.1.0.0/16"},
				Far:        1,
				Qers:       []uint32{1, 2},
				Urrs:       []uint32{1},
			},
			{
				Id:         2,
				Precedence: 255,
				Source:     "access",
				Teid:       7,
				Ue:         []string{"100.64.0.5"},
				Qfis:       []uint32{1, 63},
				Far:        2,
				Qers:       []uint32{1, 2},
			},
			{
				Id: 3, Precedence: 1, Source: "control", Teid: 8, Far: 1,
				Filters: []string{"permit out udp from any to assigned", "filter 4", "tos 0xb8/0xfc"},
			},
		},
		Fars: []*api.ForwardingRule{
			{Id: 1, Action: "forward", Destination: "access", Peer: "198.18.1.2", Teid: 9},
			{Id: 2, Action: "forward", Destination: "core"},
			{Id: 3, Action: "drop", Destination: "control"},
			{Id: 4, Action: "buffer"},
			{Id: 5, Action: "notify"},
		},
		Qers: []*api.QoSRule{{Id: 1, Qfi: 1, MaxUplinkKbps: 100, MaxDownlinkKbps: 900}, {Id: 2, Qfi: 2, MaxDownlinkKbps: 500}},
		Urrs: []*api.UsageRule{
			{Id: 1, Reports: 3, Unreported: &api.Usage{DownlinkPackets: 10, DownlinkBytes: 1000, UplinkPackets: 20, UplinkBytes: 2000}},
		},
	}
	if !proto.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestATraceShowsWhatEachRuleDoes(t *testing.T) {
	useFAR := func(id uint32) func(*session.Session) { return func(s *session.Session) { s.Pdrs[0].FarId = id } }
	unchanged := func(*session.Session) {}
	const downlink, uplink, fromSMF = 0, 1, 2 // indexes of PDRs
	for _, test := range []struct {
		pdr    int
		change func(*session.Session)
		want   *api.WayRule
	}{
		{downlink, unchanged, &api.WayRule{Action: "tunnel", Peer: "198.18.1.2", Teid: 9, Qfi: 2, MaxKbps: 500}},
		{uplink, unchanged, &api.WayRule{Action: "to_core", MaxKbps: 100}},
		{fromSMF, unchanged, &api.WayRule{Action: "tunnel", Peer: "198.18.1.2", Teid: 9}},
		{downlink, useFAR(3), &api.WayRule{Action: "drop", Drop: "by_rule", MaxKbps: 500}},
		{downlink, useFAR(4), &api.WayRule{Action: "buffer", MaxKbps: 500}},
		{downlink, useFAR(5), &api.WayRule{Action: "notify", MaxKbps: 500}},
		{uplink, func(s *session.Session) { s.Qers[0].UplinkClosed = true }, &api.WayRule{Action: "drop", Drop: "gate_closed", MaxKbps: 100}},
		{downlink, func(s *session.Session) { s.Urrs[0].Exhausted = true }, &api.WayRule{Action: "drop", Drop: "over_quota", MaxKbps: 500}},
	} {
		s := pfcpSession()
		test.change(s)
		var compiler session.Compiler
		if err := compiler.Compile(s, &keyhash.Hasher{}); err != nil {
			t.Fatal(err)
		}
		pdr := s.Pdrs[test.pdr]
		key := session.TunnelKey(pdr.Teid)
		if pdr.Teid == 0 {
			key = s.FirstKey()
		}
		_, candidates := compiler.Explain(key)
		if len(candidates) != 1 {
			t.Fatalf("%s has %d rules, want 1", session.Describe(key), len(candidates))
		}
		test.want.Match = showPDR(pdr)
		if got := ShowCandidate(s, candidates[0]); !proto.Equal(got, test.want) {
			t.Errorf("got %v, want %v", got, test.want)
		}
	}
}
