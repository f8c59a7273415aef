package settings

import (
	"maps"
	"net/netip"
	"strings"
	"testing"
)

// with returns the stored settings of a new cluster that is given one setting besides its GTP-U address.
func with(name, value string) (map[string]string, error) {
	return Complete(map[string]string{"gtpu_addresses": "198.18.0.1", name: value})
}

func TestMistakesAreNamed(t *testing.T) {
	for given, reason := range map[[2]string]string{
		{"pfcp.address", "198.19.0.1"}:         "pfcp.peers must list",
		{"pfcp.address", "0.0.0.0"}:            "not a unicast address",
		{"pfcp.connect", "smf.example"}:        "not a unicast address",
		{"pfcp.peers", "198.19.0.0/33"}:        "no address or prefix",
		{"pfcp.pools", "100.64.0.1"}:           "give prefixes",
		{"pfcp.pools", "2001:db8::/96"}:        "give prefixes",
		{"pfcp.placement", "pool:10.0.0.0/8"}:  "give rules such as",
		{"pfcp.placement", "dnn:ims=n1"}:       "give rules such as",
		{"network_instances", "corp=4095"}:     "from 1 to 4094",
		{"network_instances", "corp=1,corp=2"}: "corp is listed twice",
		{"gpt.engine", "bloom"}:                "choose one of setsep, othello, ludo, filtable",
		{"gpt.filter_bits", "8"}:               "setsep has no filter",
		{"gpt.filter_bits", "15"}:              "up to 14 bits",
		{"gpt.filter_bits", "many"}:            "a whole number",
	} {
		if _, err := with(given[0], given[1]); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%v: %v", given, err)
		}
	}
}

func TestAnSMFThatWeConnectToIsAllowed(t *testing.T) {
	stored, err := with("pfcp.connect", "198.19.0.2, [2001:DB8::2]:9000")
	p := Of(stored).PFCP
	if err != nil || p.Connect[0].Port() != 8805 || !p.Allows(netip.MustParseAddr("2001:db8::2")) ||
		p.Allows(netip.MustParseAddr("198.19.0.3")) {
		t.Errorf("%+v, %v", p, err)
	}
}

// What is accepted once must be accepted, unchanged, by every node that reads it later.
func FuzzSettings(f *testing.F) {
	f.Add("pfcp.placement", "ran:2001:db8::/32=region:West, instance:ims=n1")
	f.Add("pfcp.pools", "100.64.0.0/31 ims=2001:db8::/48")
	f.Add("network_instances", "corp=100")
	f.Fuzz(func(t *testing.T, name, value string) {
		stored, err := with(name, value)
		if err != nil {
			return
		}
		if again, err := Complete(stored); err != nil || !maps.Equal(again, stored) {
			t.Fatalf("%v became %v: %v", stored, again, err)
		}
	})
}
