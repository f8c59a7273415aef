package dataplane

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// The tests build and decode packets with gopacket, which shares no code with the forwarder.

func hardwareAddr(mac inet.MAC) net.HardwareAddr {
	b := make([]byte, 6)
	mac.Put(b)
	return b
}

// frame wraps a payload in an Ethernet frame from the router to a node.
func (tc *testCluster) frame(node int, id port.ID, etherType layers.EthernetType, payload []byte) []byte {
	stack := []gopacket.SerializableLayer{
		&layers.Ethernet{SrcMAC: hardwareAddr(routerMAC), DstMAC: hardwareAddr(nodeMAC(node, id)), EthernetType: etherType},
	}
	if vlan := tc.nodes[node].netifs[id].config.VLAN; vlan != 0 {
		stack[0].(*layers.Ethernet).EthernetType = layers.EthernetTypeDot1Q
		stack = append(stack, &layers.Dot1Q{VLANIdentifier: vlan, Priority: 5, Type: etherType})
	}
	return serialize(append(stack, gopacket.Payload(payload))...)
}

// instanceFrame wraps a payload in a frame from the router to node 0's core link, on a network instance's VLAN.
func instanceFrame(vlan uint16, etherType layers.EthernetType, payload []byte) []byte {
	from, to := hardwareAddr(routerMAC), hardwareAddr(nodeMAC(0, port.Core))
	return serialize(
		&layers.Ethernet{SrcMAC: from, DstMAC: to, EthernetType: layers.EthernetTypeDot1Q},
		&layers.Dot1Q{VLANIdentifier: vlan, Type: etherType},
		gopacket.Payload(payload),
	)
}

// frameIP is frame for an IP packet.
func (tc *testCluster) frameIP(node int, id port.ID, packet []byte) []byte {
	return tc.frame(node, id, map[byte]layers.EthernetType{4: layers.EthernetTypeIPv4, 6: layers.EthernetTypeIPv6}[packet[0]>>4], packet)
}

// serialize builds a packet from its layers, with lengths and checksums.
func serialize(stack ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		panic(err)
	}
	return slices.Clone(buffer.Bytes())
}

// datagram describes an IP packet. Its transport is UDP unless given.
type datagram struct {
	from, to     string
	ttl          uint8
	dontFragment bool
	id           uint16
	transport    gopacket.SerializableLayer
	payload      []byte
}

func (d datagram) bytes() []byte {
	if d.transport == nil {
		d.transport = &layers.UDP{SrcPort: 4000, DstPort: 5000}
	}
	if d.ttl == 0 {
		d.ttl = 64
	}
	protocol := map[gopacket.LayerType]layers.IPProtocol{
		layers.LayerTypeUDP: layers.IPProtocolUDP, layers.LayerTypeTCP: layers.IPProtocolTCP,
		layers.LayerTypeICMPv4: layers.IPProtocolICMPv4, layers.LayerTypeICMPv6: layers.IPProtocolICMPv6,
	}[d.transport.LayerType()]
	var network gopacket.NetworkLayer = &layers.IPv6{
		Version: 6, HopLimit: d.ttl, NextHeader: protocol, SrcIP: ip(d.from).AsSlice(), DstIP: ip(d.to).AsSlice(),
	}
	if ip(d.from).Is4() {
		flags := map[bool]layers.IPv4Flag{true: layers.IPv4DontFragment}[d.dontFragment]
		network = &layers.IPv4{
			Version:  4,
			TTL:      d.ttl,
			Id:       d.id,
			Flags:    flags,
			Protocol: protocol,
			SrcIP:    ip(d.from).AsSlice(),
			DstIP:    ip(d.to).AsSlice(),
		}
	}
	if summed, is := d.transport.(interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	}); is {
		_ = summed.SetNetworkLayerForChecksum(network)
	}
	return serialize(network.(gopacket.SerializableLayer), d.transport, gopacket.Payload(d.payload))
}

// forwarded returns the packet as it should leave the cluster, with its TTL decremented.
func (d datagram) forwarded() []byte {
	d.ttl = 63
	return d.bytes()
}

// gtpuPacket builds a GTP-U packet from a base station to the cluster.
func gtpuPacket(ran string, header layers.GTPv1U, payload []byte) []byte {
	header.Version, header.ProtocolType = 1, 1
	gateway := map[bool]string{true: gateway4, false: gateway6}[ip(ran).Is4()]
	return datagram{
		from:      ran,
		to:        gateway,
		transport: &layers.UDP{SrcPort: 3333, DstPort: 2152},
		payload:   serialize(&header, gopacket.Payload(payload)),
	}.bytes()
}

// uplinkGPDU puts a packet into the UE's uplink tunnel.
func uplinkGPDU(ran string, inner []byte) []byte {
	return gtpuPacket(ran, layers.GTPv1U{MessageType: 255, TEID: uplinkTEID}, inner)
}

// gpduWithQFI puts a packet into an uplink tunnel, with a PDU session container unless qfi is 0.
func gpduWithQFI(teid uint32, qfi uint8, inner []byte) []byte {
	header := layers.GTPv1U{MessageType: 255, TEID: teid}
	if qfi != 0 {
		header.GTPExtensionHeaders = []layers.GTPExtensionHeader{{Type: 0x85, Content: []byte{0x10, qfi}}}
	}
	return gtpuPacket(ran4, header, inner)
}

// icmp describes an ICMP message. Its type and code are v4 or v6, by the family, and word is the rest of its header.
func icmp(from, to string, v4, v6 uint16, word uint32, payload []byte) datagram {
	if ip(from).Is4() {
		return datagram{
			from:      from,
			to:        to,
			transport: &layers.ICMPv4{TypeCode: layers.ICMPv4TypeCode(v4), Id: uint16(word >> 16), Seq: uint16(word)},
			payload:   payload,
		}
	}
	rest := append([]byte{byte(word >> 24), byte(word >> 16), byte(word >> 8), byte(word)}, payload...)
	return datagram{from: from, to: to, transport: &layers.ICMPv6{TypeCode: layers.ICMPv6TypeCode(v6)}, payload: rest}
}

// packetOf returns a frame's IP packet.
func packetOf(frame gopacket.Packet) []byte {
	return slices.Concat(frame.NetworkLayer().LayerContents(), frame.NetworkLayer().LayerPayload())
}

// checkTunnel checks a downlink frame's outer headers, and returns its GTP-U header.
func (tc *testCluster) checkTunnel(frame gopacket.Packet, ran string) *layers.GTPv1U {
	tc.Helper()
	udp, isUDP := frame.TransportLayer().(*layers.UDP)
	header, isGTP := frame.Layer(layers.LayerTypeGTPv1U).(*layers.GTPv1U)
	if !isUDP || !isGTP {
		tc.Fatalf("not GTP-U: %v", frame)
	}
	want := datagram{from: gateway6, to: ran, transport: &layers.UDP{SrcPort: 2152, DstPort: udp.DstPort}, payload: udp.Payload}
	if v4, is := frame.NetworkLayer().(*layers.IPv4); is {
		want.from, want.id = gateway4, v4.Id
	}
	wanted := want.bytes()
	if ip(ran).Is4() {
		clear(wanted[26:28]) // no UDP checksum
	}
	if !bytes.Equal(packetOf(frame), wanted) || !bytes.Equal(frame.Data()[:6], hardwareAddr(routerMAC)) {
		tc.Fatalf("outer headers:\n got % x\nwant % x", frame.Data(), wanted)
	}
	return header
}

// tunnelMessage is a GTP-U message that left the cluster.
type tunnelMessage struct {
	to          string
	messageType uint8
	teid        uint32
	container   string
	inner       string
}

// takeTunnelMessages returns and forgets the GTP-U messages that have left on the access link.
// It does not use takeFrames, because gopacket takes every GTP-U payload for IP.
func (tc *testCluster) takeTunnelMessages() (all []tunnelMessage) {
	for _, frame := range tc.sent[port.Access] {
		packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		if udp, isUDP := packet.TransportLayer().(*layers.UDP); isUDP {
			m := udp.Payload
			t := tunnelMessage{
				to:          packet.NetworkLayer().NetworkFlow().Dst().String(),
				messageType: m[1],
				teid:        binary.BigEndian.Uint32(m[4:]),
				inner:       string(m[8:]),
			}
			if m[0]&4 != 0 {
				t.container, t.inner = fmt.Sprintf("%x", m[11:15]), string(m[16:])
			}
			all = append(all, t)
		}
	}
	tc.sent[port.Access] = nil
	return all
}

// expectTunnels fails the test unless exactly these GTP-U messages have left on the access link.
func (tc *testCluster) expectTunnels(want ...tunnelMessage) {
	if got := tc.takeTunnelMessages(); !slices.Equal(got, want) {
		tc.Helper()
		tc.Fatalf("tunnels:\n got %#v\nwant %#v\ndrops: %v", got, want, tc.drops())
	}
}
