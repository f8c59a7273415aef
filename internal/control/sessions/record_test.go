package sessions

import (
	"maps"
	"net/netip"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
)

// apiSession returns an API session with the UE address 100.64.0.5 and the uplink TEID 7.
func apiSession() *session.Session {
	return new(session.Decoder).Expand(&session.APISession{
		Ue: [][]byte{addressBytes("100.64.0.5")}, Ran: addressBytes("198.18.1.2"), UplinkTeid: 7, DownlinkTeid: 9,
		Qfi: 5, Imsi: "001010123456789", Region: "west", Pinned: true,
	})
}

// pfcpSession returns the same rules as a PFCP session of association 1.
func pfcpSession() *session.Session {
	rules := apiSession()
	rules.Pfcp = &session.PFCPState{Association: 1, Seid: 0xab}
	return rules
}

func TestARecordHasTheSessionAndItsKeys(t *testing.T) {
	address := func(text string) inet.Addr { return inet.AddrFrom(netip.MustParseAddr(text)) }
	ue, teid, route := session.AddressKey(address("100.64.0.5")), session.TunnelKey(7), session.RouteKey(address("10.1.0.0"), 16)
	routed := pfcpSession()
	routed.Pdrs[0].Routes = [][]byte{session.Route(netip.MustParsePrefix("10.1.0.0/16"))}
	for _, test := range []struct {
		name       string
		rules      *session.Session
		keys       []keyhash.Key
		everywhere bool // every node installs the record
	}{
		{"API session", apiSession(), []keyhash.Key{ue, teid}, false},
		{"PFCP session", pfcpSession(), []keyhash.Key{ue, teid}, false},
		{"framed route", routed, []keyhash.Key{ue, teid, route}, true},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newTestCluster(t, "", "")
			var compiler session.Compiler
			record, err := c.Encode(&compiler, 42, 1, test.rules)
			if err != nil {
				t.Fatal(err)
			}
			decoded, err := Rules(record)
			if err != nil || !proto.Equal(decoded, test.rules) || record.ID() != 42 || record.Slot() != 1 {
				t.Errorf("got session %d in slot %d: %v, %v", record.ID(), record.Slot(), decoded, err)
			}

			hasher, want, got := keyhash.New(c.store.Meta().Seed), map[keyhash.Hash]bool{}, map[keyhash.Hash]bool{}
			for _, key := range test.keys {
				want[hasher.Sum(key)] = true
			}
			for i, hash := range record.Keys() {
				got[hash] = true
				if hash != hasher.Sum(compiler.Matches[i].Key) {
					t.Errorf("key %d is not the compiler's match %d", i, i)
				}
			}
			if !maps.Equal(got, want) {
				t.Errorf("got keys %v, want %v", got, want)
			}

			unmarked := string(record)
			record.SendEverywhere() // changes nothing if the record has the mark already
			if everywhere := string(record) == unmarked; everywhere != test.everywhere {
				t.Errorf("the record goes to every node: %v", everywhere)
			}
		})
	}
}

func TestASessionThatCannotBeStoredIsRefused(t *testing.T) {
	for name, spoil := range map[string]func(*session.Session){
		"a PDR without its FAR": func(rules *session.Session) { rules.Fars = nil },
		"too large":             func(rules *session.Session) { rules.Imsi = strings.Repeat("1", ribpartition.MaxRecordSize) },
	} {
		rules := pfcpSession()
		spoil(rules)
		if record, err := newTestCluster(t, "").Encode(&session.Compiler{}, 42, 0, rules); err == nil {
			t.Errorf("%s: got a record of %d bytes", name, len(record))
		}
	}
}

func TestAnUnreadableRecordIsNamedAsDataLoss(t *testing.T) {
	record, err := ribpartition.NewRecord(0xab, 0, nil, []byte{0xff, 0xff, 0xff})
	if err != nil {
		t.Fatal(err)
	}
	_, err = Rules(record)
	if status.Code(err) != codes.DataLoss || !strings.Contains(err.Error(), "session 00000000000000ab is unreadable") {
		t.Errorf("got %v", err)
	}
}
