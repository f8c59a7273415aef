package dataplane

import (
	"bytes"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/inet"
)

func TestForwardingAllocatesNothing(t *testing.T) {
	tc := newTestCluster(t)
	tc.addAPISession(1)
	for _, n := range tc.nodes {
		n.devices[port.Access].Wire, n.devices[port.Core].Wire = func([]port.Packet) {}, func([]port.Packet) {}
	}
	crossing := make([][]byte, 1)
	tc.nodes[0].devices[port.Interconnect].Wire = func(frames []port.Packet) {
		for _, frame := range frames {
			crossing[0] = frame.Bytes()
			tc.nodes[1].devices[port.Interconnect].Deliver(0, crossing...)
		}
	}
	var frames [2][][]byte
	for _, ends := range families {
		down, up := datagram{from: ends[1], to: ends[0], payload: make([]byte, 1452)}, datagram{from: ends[0], to: ends[1]}
		frames[port.Core] = append(frames[port.Core], tc.frameIP(0, port.Core, down.bytes()))
		frames[port.Access] = append(frames[port.Access], tc.frameIP(0, port.Access, uplinkGPDU(ran4, up.bytes())))
	}
	allocations := testing.AllocsPerRun(100, func() {
		tc.nodes[0].devices[port.Access].Deliver(0, frames[port.Access]...)
		tc.nodes[0].devices[port.Core].Deliver(0, frames[port.Core]...)
		tc.pollUntilIdle()
	})
	if forwarded := tc.counters().Forwarded; allocations != 0 || forwarded[0][1] != 202 || forwarded[1][1] != 202 {
		t.Fatalf("%v allocations for %v packets", allocations, forwarded)
	}
}

// The fast path and the slow path must do the same to any frame, and neither may panic or keep a buffer.
func FuzzFastPathEqualsSlowPath(f *testing.F) {
	const backend = "192.0.2.9"
	var clusters [2]*testCluster
	for i := range clusters {
		clusters[i] = newTestCluster(f, func(tc *testCluster) { tc.addService(service4, backend) })
		clusters[i].buildServiceTables()
		clusters[i].addAPISession(1, func(s *api.Session) { s.Qfi = 9 })
		for _, n := range clusters[i].nodes {
			n.worker.forceSlowPath = i == 1
		}
	}
	tc := clusters[0]
	for range 2 { // the second packets find their connection known
		reply := datagram{from: backend, to: ue4, transport: &layers.UDP{SrcPort: 5000, DstPort: 4000}, payload: hello}
		request := datagram{from: ue4, to: service4, payload: hello}
		f.Add(uint8(1), uint8(port.Access), true, tc.frameIP(1, port.Access, uplinkGPDU(ran4, request.bytes())))
		f.Add(uint8(1), uint8(port.Core), true, tc.frameIP(1, port.Core, reply.bytes()))
	}
	for _, ends := range families {
		for _, transport := range []gopacket.SerializableLayer{nil, &layers.TCP{SYN: true}, &layers.ICMPv4{TypeCode: 8 << 8}} {
			up, down := datagram{from: ends[0], to: ends[1], transport: transport, payload: hello}, datagram{
				from:      ends[1],
				to:        ends[0],
				transport: transport,
				payload:   hello,
			}
			for node := range 2 {
				f.Add(uint8(node), uint8(port.Core), false, tc.frameIP(node, port.Core, down.bytes()))
				f.Add(uint8(node), uint8(port.Access), true, tc.frameIP(node, port.Access, uplinkGPDU(ran4, up.bytes())))
				withContainer := layers.GTPv1U{MessageType: 255, TEID: uplinkTEID, GTPExtensionHeaders: container}
				f.Add(uint8(node), uint8(port.Access), false, tc.frameIP(node, port.Access, gtpuPacket(ran6, withContainer, up.bytes())))
			}
			crossing := datagram{
				from:      "198.18.30.11",
				to:        "198.18.30.12",
				transport: &layers.UDP{DstPort: 7420},
				payload:   append([]byte{0x10, 0x40, 1, 0, 0, 0, 0, 1}, down.bytes()...),
			}
			f.Add(uint8(1), uint8(port.Interconnect), true, tc.frameIP(1, port.Interconnect, crossing.bytes()))
		}
	}
	f.Fuzz(func(t *testing.T, node, link uint8, seal bool, frame []byte) {
		frame = slices.Clone(frame)
		if seal && len(frame) >= 70 { // or the checksums would stop nearly every mutation
			inet.SetIPv4Checksum(frame[14:34])
			clear(frame[40:42])
			inet.SetIPv4Checksum(frame[50:70])
		}
		for _, tc := range clusters {
			tc.sent = [port.MaxLinks][][]byte{}
			for _, n := range tc.nodes {
				n.worker.icmpErrorLimits, n.worker.gtpuErrorLimit = [2]tables.TokenBucket{}, 0
				n.worker.signallingLimit = 0
			}
			tc.nodes[node%3].devices[link%3].Deliver(0, frame)
			tc.pollUntilIdle()
			for _, n := range tc.nodes {
				if free := n.worker.queue.(interface{ Available() int }).Available(); free != port.PoolSize {
					t.Fatalf("%d buffers are free, of %d", free, port.PoolSize)
				}
			}
		}
		if a, b := clusters[0].counters(), clusters[1].counters(); a.Forwarded != b.Forwarded || a.Drops != b.Drops {
			t.Fatalf("counters differ:\n%+v\n%+v", a, b)
		}
		for id := range port.MaxLinks {
			// When to ask for a neighbor again goes by the real clock, and an announcement has a random number.
			isRandom := func(frame []byte) bool {
				var header interconnect.Header
				return frame[13] == 0x06 || bytes.HasPrefix(frame, []byte{0x33, 0x33}) ||
					id == port.Interconnect && header.Parse(frame[42:]) == nil && header.Kind == interconnect.Announcement
			}
			a, b := slices.DeleteFunc(clusters[0].sent[id], isRandom), slices.DeleteFunc(clusters[1].sent[id], isRandom)
			if !slices.EqualFunc(a, b, bytes.Equal) {
				t.Fatalf("frames differ:\n%x\n%x", a, b)
			}
		}
	})
}
