package sim

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// Limits of a capture.
const (
	maxCaptured  = 512 << 20 // bytes of user packets and PFCP
	maxFrame     = 256 << 10 // bytes
	maxGTPHeader = 96        // bytes of UDP and GTP-U headers, with extension headers
)

// Reasons why Replay skips a frame that a PFCP replay may still use.
const (
	notTunnelled = "not GTP-U"
	notRoutable  = "link-local, multicast or loopback, which a gateway must not forward"
)

// Capture holds the user packets and PFCP requests of a capture file.
type Capture struct {
	Frames  int            // how many frames the file has
	Skipped map[string]int // how many frames cannot be replayed, by reason

	packets []*userPacket // the tunnelled packets with routable addresses, which Replay sends
	pfcpCapture
	size        int // bytes kept, to compare with maxCaptured
	reassembler *inet.Reassembler
}

// userPacket is a subscriber's IP packet in a capture.
type userPacket struct {
	// sender is the outer source address. A packet outside any tunnel has no sender, tunnel or header.
	sender inet.Addr
	tunnel tunnel
	header gtpu.Header
	// message holds the GTP-U header and then the inner packet, which ip describes.
	message []byte
	ip      inet.IP
}

// packet returns the inner IP packet.
func (p *userPacket) packet() []byte { return p.message[p.header.Size:] }

// tunnel identifies a GTP-U tunnel by its receiver's address and TEID.
type tunnel struct {
	address inet.Addr
	teid    uint32
}

// ReadCapture reads a pcap or pcapng file of Ethernet, Linux cooked or raw IP frames.
func ReadCapture(r io.Reader) (c *Capture, err error) {
	defer func() {
		if cause := recover(); cause != nil { // gopacket trusts the lengths in a file
			c, err = nil, fmt.Errorf("the capture is damaged: %v", cause)
		}
	}()
	next, err := openCapture(bufio.NewReader(r))
	if err != nil {
		return nil, fmt.Errorf("it is not a pcap or pcapng file: %w", err)
	}
	const datagrams, maxPayload, timeout = 256, 4 * lab.MTU, 0
	reassembler := inet.NewReassembler(datagrams, maxPayload, timeout)
	c = &Capture{Skipped: map[string]int{}, pfcpCapture: newPFCPCapture(), reassembler: reassembler}
	for {
		frame, truncated, linkType, err := next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, fmt.Errorf("frame %d: %w", c.Frames+1, err)
		}
		c.Frames++
		if reason := c.add(networkLayer(frame, linkType), truncated); reason != "" {
			c.Skipped[reason]++
		}
		if c.size > maxCaptured {
			return nil, fmt.Errorf("it has over %d MiB to replay; split it with editcap", maxCaptured>>20)
		}
	}
	c.reassembler.Expire(time.Hour) // every fragment was added at time 0, so this abandons all incomplete datagrams
	if c.reassembler.Abandoned > 0 {
		c.Skipped["a fragment is missing"] = int(c.reassembler.Abandoned)
	}
	return c, nil
}

// frameReader returns a file's next frame, or io.EOF.
type frameReader func() (frame []byte, truncated bool, linkType layers.LinkType, err error)

// openCapture tells pcap from pcapng by the magic number, and returns a reader for the file.
func openCapture(r *bufio.Reader) (frameReader, error) {
	if magic, _ := r.Peek(4); !bytes.Equal(magic, []byte("\n\r\r\n")) {
		reader, err := pcapgo.NewReader(r)
		if err != nil {
			return nil, err
		}
		reader.SetSnaplen(maxFrame)
		return func() ([]byte, bool, layers.LinkType, error) {
			frame, info, err := reader.ReadPacketData()
			return frame, info.CaptureLength < info.Length, reader.LinkType(), err
		}, nil
	}
	reader, err := pcapgo.NewNgReader(r, pcapgo.NgReaderOptions{WantMixedLinkType: true})
	if err != nil {
		return nil, err
	}
	return func() ([]byte, bool, layers.LinkType, error) {
		frame, info, err := reader.ReadPacketData()
		if err != nil {
			return nil, false, 0, err
		}
		return frame, info.CaptureLength < info.Length, info.AncillaryData[0].(layers.LinkType), nil
	}, nil
}

// networkLayer returns a frame from its first IP header on, or nil.
func networkLayer(frame []byte, linkType layers.LinkType) []byte {
	decoded := gopacket.NewPacket(frame, linkType, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
	if network := decoded.NetworkLayer(); network != nil && len(network.LayerContents()) > 0 {
		return frame[cap(frame)-cap(network.LayerContents()):]
	}
	return nil
}

// add sorts one frame's IP packet into the capture. It returns the reason why Replay skips
// the frame, or "" if there is none.
func (c *Capture) add(packet []byte, truncated bool) (reason string) {
	if len(packet) >= inet.IPv4HeaderSize && packet[0]>>4 == 4 && int(packet[0]&0xf)*4 <= len(packet) && packet[0]&0xf >= 5 {
		inet.SetIPv4Checksum(packet[:packet[0]&0xf*4]) // the checksum may be wrong, from offloading or anonymising
	}
	var outer inet.IP
	if parsed := outer.Parse(packet); !parsed && truncated {
		return "cut short by the capture"
	} else if !parsed {
		return notTunnelled
	} else if outer.Protocol != inet.ProtocolUDP {
		return c.addUntunnelled(packet, outer)
	}
	payload := outer.Payload(packet)
	if outer.Fragment != inet.Whole {
		whole, ok := c.reassembler.Add(outer.Piece(packet), payload, 0)
		if !ok {
			return "a bad fragment"
		}
		if whole == nil {
			return ""
		}
		payload = whole
	}
	udp := inet.ParseUDP(payload)
	uses := func(port uint16) bool {
		return udp != nil && (udp.DestinationPort() == port || udp.SourcePort() == port)
	}
	switch {
	case uses(gtpu.Port):
		return c.addTunnelled(outer, udp)
	case uses(smf.Port):
		c.size += len(udp)
		return c.addPFCP(addressPair{from: outer.Source, to: outer.Destination}, bytes.Clone(udp.Payload()))
	default:
		return c.addUntunnelled(packet, outer)
	}
}

// addUntunnelled keeps a packet for the PFCP replay, if it may be a subscriber's packet on the core network.
func (c *Capture) addUntunnelled(packet []byte, ip inet.IP) (reason string) {
	if c.hasEstablishment && ip.Fragment == inet.Whole && ip.Length <= lab.MTU && ip.Source.Routable() && ip.Destination.Routable() {
		c.size += int(ip.Length)
		c.script = append(c.script, step{packet: &userPacket{message: bytes.Clone(packet[:ip.Length]), ip: ip}})
	}
	return notTunnelled
}

// addTunnelled keeps the user packet in a G-PDU. It returns the reason to skip it, if any.
func (c *Capture) addTunnelled(outer inet.IP, udp inet.UDP) (reason string) {
	p := userPacket{sender: outer.Source}
	switch err := p.header.Parse(udp.Payload()); {
	case errors.Is(err, gtpu.ErrMalformed):
		return notTunnelled
	case p.header.Type != gtpu.GPDU:
		return "GTP-U signalling"
	case err != nil || p.header.Size > maxGTPHeader-inet.UDPHeaderSize:
		return "extension headers that a gateway refuses"
	}
	switch isIP := p.ip.Parse(p.header.Payload(udp.Payload())); {
	case !isIP:
		return "the tunnel holds no whole IP packet"
	case p.ip.Length > lab.MTU:
		return "larger than the lab's MTU"
	}
	p.tunnel = tunnel{address: outer.Destination, teid: p.header.TEID}
	p.message = bytes.Clone(udp.Payload()[:p.header.Size+p.ip.Length])
	binary.BigEndian.PutUint16(p.message[2:], uint16(len(p.message)-gtpu.MinHeaderSize)) // without any padding
	c.script = append(c.script, step{packet: &p})
	c.size += len(p.message)
	if !p.ip.Source.Routable() || !p.ip.Destination.Routable() {
		return notRoutable
	}
	c.packets = append(c.packets, &p)
	return ""
}

// ueAddresses guesses, for each of c.packets, which of its two addresses is the UE's. In order, it goes by:
// the direction in a PDU Session Container; an address already taken for a UE's; a destination that
// several sources in the tunnel share. Otherwise the source is the UE, as it sent first.
func (c *Capture) ueAddresses() []inet.Addr {
	known := map[inet.Addr]bool{}
	type ends struct {
		first          *inet.IP
		severalSources bool
	}
	tunnels := map[tunnel]ends{}
	for _, p := range c.packets {
		if p.header.HasContainer && p.header.Direction == gtpu.Uplink {
			known[p.ip.Source] = true
		} else if p.header.HasContainer {
			known[p.ip.Destination] = true
		}
		e := tunnels[p.tunnel]
		if e.first == nil {
			e.first = &p.ip
		}
		e.severalSources = e.severalSources || p.ip.Source != e.first.Source && p.ip.Destination == e.first.Destination
		tunnels[p.tunnel] = e
	}
	ues := make([]inet.Addr, len(c.packets))
	for i, p := range c.packets {
		ues[i] = p.ip.Source
		if !known[p.ip.Source] && (known[p.ip.Destination] || tunnels[p.tunnel].severalSources) {
			ues[i] = p.ip.Destination
		}
		known[ues[i]] = true
	}
	return ues
}
