package sim

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
)

// checker looks out for packets that, unlike probes, do not say what they should be.
type checker struct {
	counts   Tally
	endpoint *endpoint
	expected map[string][]outlet // by the packet's bytes as it should arrive
	inFlight int
	// anyMSS lets a SYN arrive with any maximum segment size.
	anyMSS bool
	// ended has the TEIDs on which an End Marker came.
	ended map[uint32]bool
}

func newChecker(e *endpoint) *checker {
	return &checker{endpoint: e, expected: map[string][]outlet{}, ended: map[uint32]bool{}}
}

// sendInTunnel sends a packet to the cluster behind a GTP-U header, with another TEID.
func (c *checker) sendInTunnel(station inet.Addr, teid uint32, header, packet []byte) {
	sourcePort := uint16(20000 + c.counts.Sent%40000)
	c.endpoint.sendUplink(station, clusterAddress(station.Family()), sourcePort, len(header)+len(packet), func(message []byte) {
		copy(message[copy(message, header):], packet)
		binary.BigEndian.PutUint32(message[4:], teid)
	})
}

func (c *checker) expect(packet []byte, by outlet) {
	key := c.key(packet)
	c.expected[key] = append(c.expected[key], by)
	c.counts.Sent++
	c.inFlight++
}

func (c *checker) key(packet []byte) string {
	if c.anyMSS {
		packet = bytes.Clone(packet)
		clampMSS(packet, 0)
	}
	return string(packet)
}

func clampMSS(packet []byte, limit int) {
	var ip inet.IP
	if ip.Parse(packet) && ip.Protocol == inet.ProtocolTCP && ip.Fragment == inet.Whole && inet.IsSYN(ip.Payload(packet)) {
		inet.ClampMSS(ip.Payload(packet), uint16(limit))
	}
}

// awaitAtMost receives until few enough packets are in flight, or the rest seem lost.
func (c *checker) awaitAtMost(limit int) {
	if c.inFlight > limit && !c.await(2*lostAfter, func() bool { return c.inFlight <= limit/2 }) {
		c.inFlight = 0
	}
}

// await receives until it is done, or has heard nothing for too long.
func (c *checker) await(silence time.Duration, done func() bool) bool {
	c.endpoint.flush()
	for heard := time.Now(); !done(); {
		switch {
		case c.endpoint.poll(simulatorMAC, c.check) > 0:
			heard = time.Now()
		case time.Since(heard) > silence:
			return false
		default:
			c.endpoint.queue.Wait(time.Millisecond)
		}
	}
	return true
}

func (c *checker) check(a *arrival) {
	if a.header.Type == gtpu.EndMarker {
		c.ended[a.header.TEID] = true
		return
	}
	key := c.key(a.packet)
	waiting := c.expected[key]
	if len(waiting) == 0 {
		c.counts.Wrong++
		return
	}
	i := slices.IndexFunc(waiting, a.cameBy)
	if i >= 0 {
		c.counts.Delivered++
	} else {
		i, c.counts.Wrong = 0, c.counts.Wrong+1
	}
	if c.expected[key] = slices.Delete(waiting, i, i+1); len(waiting) == 1 {
		delete(c.expected, key)
	}
	c.inFlight = max(c.inFlight-1, 0)
}

func (c *checker) tally() Tally {
	c.counts.Lost = c.counts.Sent - c.counts.Delivered
	return c.counts
}
