package dataplane

import (
	"bytes"
	"testing"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

func TestPing(t *testing.T) {
	tc := newTestCluster(t)
	for _, c := range []struct {
		link     port.ID
		from, to string
	}{
		{port.Access, ran4, gateway4}, {port.Access, ran6, gateway6}, {port.Access, ran4, "198.18.10.11"},
		{port.Core, server4, "198.18.20.11"}, {port.Core, server6, "2001:db8:20::b"}, {port.Core, server4, gateway4},
		{port.Interconnect, "198.18.30.99", "198.18.30.11"},
	} {
		tc.send(0, c.link, icmp(c.from, c.to, 8<<8, 128<<8, 0x10002, hello).bytes())
		want := icmp(c.to, c.from, 0, 129<<8, 0x10002, hello)
		want.id = uint16(tc.nodes[0].worker.ipID)
		if got := tc.takeOneFrame(c.link); !bytes.Equal(packetOf(got), want.bytes()) {
			t.Errorf("ping to %s: %v", c.to, got)
		}
	}
}

func TestICMPErrors(t *testing.T) {
	tc := newTestCluster(t, func(tc *testCluster) {
		tc.config.RefuseOversize = true
		tc.adjustLinks = func(links *[port.MaxLinks]LinkConfig) { links[port.Core].MTU = 1400 }
	})
	tc.addAPISession(1)
	for family, ends := range families {
		node, quoted := linkAddress(port.Core, 12, inet.Family(family)).String(), []int{548, 1232}[family]
		expect := func(name string, got []byte, want datagram, ttl uint8) {
			t.Helper()
			want.ttl = ttl
			if !bytes.Equal(got, want.bytes()) {
				t.Errorf("%s from %s:\n got % x\nwant % x", name, ends[0], got, want.bytes())
			}
		}
		down, up := datagram{from: ends[1], to: ends[0], ttl: 1}.bytes(), datagram{from: ends[0], to: ends[1], ttl: 1}.bytes()
		tc.send(0, port.Core, down)
		expect("downlink TTL", packetOf(tc.takeOneFrame(port.Core)), icmp(node, ends[1], 11<<8, 3<<8, 0, down), 64)
		tc.send(0, port.Access, uplinkGPDU(ran4, up))
		expect("uplink TTL", tc.checkTunnel(tc.takeOneFrame(port.Access), ran4).Payload, icmp(node, ends[0], 11<<8, 3<<8, 0, up), 63)

		down = datagram{from: ends[1], to: ends[0], dontFragment: true, payload: make([]byte, 1440)}.bytes()
		tc.send(0, port.Core, down)
		expect("downlink size", packetOf(tc.takeOneFrame(port.Core)), icmp(node, ends[1], 3<<8|4, 2<<8, 1464, down[:quoted]), 64)
		up = datagram{from: ends[0], to: ends[1], dontFragment: true, payload: make([]byte, 1400)}.bytes()
		tc.send(0, port.Access, uplinkGPDU(ran4, up))
		got := tc.checkTunnel(tc.takeOneFrame(port.Access), ran4).Payload
		expect("uplink size", got, icmp(node, ends[0], 3<<8|4, 2<<8, 1400, up[:quoted]), 63)
	}
	tc.send(0, port.Access, uplinkGPDU(ran4, datagram{from: ue4, to: server4, payload: make([]byte, 1400)}.bytes()))
	if fragments := tc.takeFrames(port.Core); len(fragments) != 2 || len(packetOf(fragments[0])) != 1396 {
		t.Errorf("an uplink packet that may be fragmented gave %v", fragments)
	}
}
