package pfcp

import (
	"strings"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
)

func TestNamesInEitherEncoding(t *testing.T) {
	for raw, want := range map[string]string{
		"\x08internet":               "internet",
		"Internet":                   "internet",
		"\x04core\x03oai\x03org\x00": "core.oai.org",
		"5g.example":                 "5g.example", // "5" could be the length of a label
		"":                           "",
		"a\xff":                      "a?",
	} {
		if got := new(parser).fields(ie.New(ie.NetworkInstance, []byte(raw))).name(); got != want {
			t.Errorf("%q is read as %q, want %q", raw, got, want)
		}
	}
}

func TestIMSIsKeepEveryDigit(t *testing.T) {
	for _, imsi := range []string{"001010000021309", "00101000002130"} {
		if got := imsiOf(ie.NewUserID(0x01, imsi, "", "", "")); got != imsi {
			t.Errorf("%s is read as %s", imsi, got)
		}
	}
}

func TestAMissingOrMalformedIMSIIsEmpty(t *testing.T) {
	for name, userID := range map[string]*ie.IE{
		"only an MSISDN": ie.NewUserID(0x04, "", "", "15550100", ""),
		"a cut IMSI":     ie.New(ie.UserID, []byte{0x01, 8, 0x10}),
		"no payload":     ie.New(ie.UserID, nil),
	} {
		if got := imsiOf(userID); got != "" {
			t.Errorf("%s is read as %q", name, got)
		}
	}
}

func TestNodeIDs(t *testing.T) {
	for _, test := range []struct {
		name    string
		element *ie.IE
		want    string // the Node ID, or the verdict of its rejection
	}{
		{"IPv4", ie.NewNodeID("192.0.2.1", "", ""), "192.0.2.1"},
		{"IPv6", ie.NewNodeID("", "2001:db8::1", ""), "2001:db8::1"},
		{"an FQDN", ie.NewNodeID("", "", "SMF.example"), "smf.example"},
		{"spare bits", ie.New(ie.NodeID, []byte{0xf0, 192, 0, 2, 1}), "192.0.2.1"},
		{"none", ie.NewCause(1), missing(ie.NodeID)},
		{"a cut address", ie.New(ie.NodeID, []byte{0, 192}), badLength(ie.NodeID)},
		{"an empty FQDN", ie.New(ie.NodeID, []byte{2}), incorrect(ie.NodeID)},
		{"an overlong FQDN", ie.New(ie.NodeID, []byte("\x02"+strings.Repeat("a", 256))), incorrect(ie.NodeID)},
		{"an unknown type", ie.New(ie.NodeID, []byte{3, 1}), incorrect(ie.NodeID)},
	} {
		var p parser
		got := p.nodeID(decodeIEs(t, test.element))
		if err := p.err(); err != nil {
			got = verdictOf(err)
		}
		if got != test.want {
			t.Errorf("%s: got %s, want %s", test.name, got, test.want)
		}
	}
}
