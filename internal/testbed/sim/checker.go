package sim

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
)

// checker compares the packets that come out of the gateway with a list of expected packets. It is for
// replays and paging, where a packet's content alone does not say where it should arrive.
type checker struct {
	counts   Tally
	endpoint *endpoint
	expected map[string][]egress // where each packet should leave the gateway, by the bytes that should arrive
	inFlight int                 // expected packets that have neither arrived nor been given up
	// anyMSS lets a SYN arrive with any maximum segment size.
	anyMSS bool
	// endMarkers holds the TEIDs on which an End Marker has arrived.
	endMarkers map[uint32]bool
}

func newChecker(e *endpoint) *checker {
	return &checker{endpoint: e, expected: map[string][]egress{}, endMarkers: map[uint32]bool{}}
}

// sendInTunnel sends a packet to the cluster behind a copy of a GTP-U header, in which it sets the TEID.
func (c *checker) sendInTunnel(baseStation inet.Addr, teid uint32, header, packet []byte) {
	sourcePort := uint16(20000 + c.counts.Sent%40000) // it varies, so that ECMP spreads the packets over the nodes
	c.endpoint.sendUplink(baseStation, clusterAddress(baseStation.Family()), sourcePort, len(header)+len(packet), func(message []byte) {
		copy(message[copy(message, header):], packet)
		binary.BigEndian.PutUint32(message[4:], teid)
	})
}

// expect counts a packet as sent, and says where it should leave the gateway.
func (c *checker) expect(packet []byte, via egress) {
	key := c.key(packet)
	c.expected[key] = append(c.expected[key], via)
	c.counts.Sent++
	c.inFlight++
}

// key returns a packet's key in c.expected.
func (c *checker) key(packet []byte) string {
	if c.anyMSS {
		packet = bytes.Clone(packet)
		clampMSS(packet, 0)
	}
	return string(packet)
}

// clampMSS lowers the maximum segment size in a TCP SYN to limit. Other packets stay as they are.
func clampMSS(packet []byte, limit int) {
	var ip inet.IP
	isIP := ip.Parse(packet)
	if isIP && ip.Protocol == inet.ProtocolTCP && ip.Fragment == inet.Whole && inet.IsSYN(ip.Payload(packet)) {
		inet.ClampMSS(ip.Payload(packet), uint16(limit))
	}
}

// awaitAtMost does nothing if at most limit packets are in flight. Otherwise it receives until only limit/2
// packets are in flight. If nothing arrives for a while, it gives up the remaining packets as lost.
func (c *checker) awaitAtMost(limit int) {
	if c.inFlight <= limit {
		return
	}
	if arrived := c.await(2*lostAfter, func() bool { return c.inFlight <= limit/2 }); !arrived {
		c.inFlight = 0
	}
}

// await receives packets until done returns true. It reports false if no frame arrives for as long as silence.
func (c *checker) await(silence time.Duration, done func() bool) bool {
	c.endpoint.flush()
	for heard := time.Now(); !done(); {
		frames := c.endpoint.poll(simulatorMAC, c.check)
		switch {
		case frames > 0:
			heard = time.Now()
		case time.Since(heard) > silence:
			return false
		default:
			c.endpoint.queue.Wait(time.Millisecond)
		}
	}
	return true
}

// check counts an arrived packet as delivered or wrong, or records an End Marker.
func (c *checker) check(a *arrival) {
	if a.header.Type == gtpu.EndMarker {
		c.endMarkers[a.header.TEID] = true
		return
	}
	key := c.key(a.packet)
	waiting := c.expected[key]
	if len(waiting) == 0 {
		c.counts.Wrong++
		return
	}
	i := slices.IndexFunc(waiting, a.cameFrom)
	if i >= 0 {
		c.counts.Delivered++
	} else {
		i = 0
		c.counts.Wrong++
	}
	c.expected[key] = slices.Delete(waiting, i, i+1)
	if len(waiting) == 1 {
		delete(c.expected, key)
	}
	c.inFlight = max(c.inFlight-1, 0)
}

// tally returns the counts so far. Every packet that was not delivered counts as lost.
func (c *checker) tally() Tally {
	c.counts.Lost = c.counts.Sent - c.counts.Delivered
	return c.counts
}
