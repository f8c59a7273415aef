package session

import (
	"slices"
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/inet"
)

func TestBadFiltersSayWhy(t *testing.T) {
	for description, reason := range map[string]string{
		"deny out ip from any to assigned":                             "it is not `permit out",
		"permit out ip from any assigned":                              "it is not `permit out",
		"permit out ip from any 80 to":                                 "it is not `permit out",
		"permit out ip from any to assigned 80 frag":                   "it is not `permit out",
		"permit out 256 from any to assigned":                          `"256" is no protocol`,
		"permit out ip from !192.0.2.1 to assigned":                    `"!192.0.2.1" is no address`,
		"permit out ip from 192.0.2.1/33 to assigned":                  "is no address",
		"permit out ip from any to assigned 90-80":                     `"90-80" is no port`,
		"permit out ip from any 65536 to assigned":                     `"65536" is no port`,
		"permit out ip from any " + manyPorts + " to any " + manyPorts: "more than 512",
	} {
		if _, err := appendFilters(nil, description, 0); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%.50s: %v, want %s", description, err, reason)
		}
	}
}

var manyPorts = strings.Repeat("1,", 30) + "1"

func TestFiltersByTOSAndHiddenPorts(t *testing.T) {
	packet := make([]byte, 28)
	inet.PutUDP(packet[20:], 53, 4000)
	inet.PutIP(packet, inet.Addr4(0xc0000201), inet.Addr4(0x64400005), inet.ProtocolUDP, 0)
	matches := func(description string, tos uint32) bool {
		inet.SetIPv4Checksum(packet[:20])
		var ip inet.IP
		filters, err := appendFilters(nil, description, tos)
		return err == nil && ip.Parse(packet) && filters[0].matches(&Packet{IP: &ip, Bytes: packet}, Downlink)
	}
	packet[1] = 0xb9 // the ToS
	if !matches("", 0xb8fc) || matches("", 0xb8ff) || !matches("permit out udp from any 53 to assigned", 0) {
		t.Error("a whole packet")
	}
	packet[7] = 1 // the fragment offset
	if matches("permit out udp from any 53 to assigned", 0) || !matches("permit out udp from any to assigned", 0) {
		t.Error("a later fragment")
	}
}

func FuzzFilter(f *testing.F) {
	f.Add("permit out 58 from ff02::2/128 to assigned")
	f.Add("permit in udp from 10.0.0.0/8 1,5-9 to any 80")
	f.Fuzz(func(t *testing.T, description string) {
		filters, err := appendFilters(nil, description, 0)
		backwards := func(f filter) bool { return f.ue.lowPort > f.ue.highPort || f.remote.lowPort > f.remote.highPort }
		if (err == nil) != (len(filters) > 0) || len(filters) > maxFilters || slices.ContainsFunc(filters, backwards) {
			t.Fatalf("%+v, %v", filters, err)
		}
	})
}
