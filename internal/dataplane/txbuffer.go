package dataplane

import (
	"github.com/bricks/bricks/internal/base/word"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/neighbor"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// txBuffer collects one worker's outgoing frames for one link, so that the driver gets them in bursts.
// It also has a flat copy of what the fast path needs to know of the link, which spares each packet a pointer to follow.
type txBuffer struct {
	netif *netif

	mtu, headerSize int      // headerSize is that of Ethernet, with any VLAN tag
	network, mask   uint32   // the link's IPv4 subnet
	gateway         inet.MAC // the IPv4 gateway's MAC address as of this burst; 0 if unresolved
	// putEthernet writes an IPv4 frame's Ethernet header as overlapping 8-byte words, of which these two never change.
	// sourceWord is bytes 6 to 13: the source MAC address and the EtherType, or the start of a VLAN tag. vlanWord is
	// bytes 10 to 17, which end with the tag and the EtherType; it is 0 without a VLAN.
	sourceWord, vlanWord uint64

	count     uint
	frames    [port.MaxBurst]port.Packet
	neighbors neighbor.Cache // the on-link next hops that this worker has used
}

// init prepares the buffer for a link.
func (tx *txBuffer) init(nif *netif) {
	header := make([]byte, nif.headerSize)
	inet.Ethernet{Source: nif.mac, VLAN: nif.config.VLAN, Type: inet.EtherTypeIPv4}.Put(header)
	tx.netif, tx.headerSize, tx.sourceWord = nif, nif.headerSize, word.Load(header[6:])
	if nif.config.VLAN != 0 {
		tx.vlanWord = word.Load(header[10:])
	}
	tx.network, tx.mask = nif.network[inet.V4].IPv4()
	if nif.address[inet.V4].IsZero() {
		tx.network, tx.mask = 1, 0 // no address matches this, so nothing is on the link
	}
}

// beginBurst renews the copies that the fast path reads. With forceSlowPath, it sets an MTU that no packet fits.
func (tx *txBuffer) beginBurst(forceSlowPath bool) {
	tx.mtu = tx.netif.config.MTU
	if forceSlowPath {
		tx.mtu = 0
	}
	if gateway := tx.netif.gateway[inet.V4]; gateway != nil {
		tx.gateway = gateway.MAC()
	}
}

// isOnLink reports whether an IPv4 address is in the link's subnet.
func (tx *txBuffer) isOnLink(address uint32) bool { return address&tx.mask == tx.network }

// putEthernet writes the Ethernet header of an IPv4 frame, for which the frame has room already, and returns the frame.
func (tx *txBuffer) putEthernet(frame port.Packet, to inet.MAC) port.Packet {
	header := (*[inet.EthernetSize + inet.VLANTagSize]byte)(frame.Bytes())
	word.Store(header[:], uint64(to)<<16)
	word.Store(header[6:], tx.sourceWord)
	if tx.vlanWord != 0 {
		word.Store(header[10:], tx.vlanWord)
	}
	return frame
}

// add appends a frame, and reports whether the buffer is full. The caller must then flush it.
func (tx *txBuffer) add(frame port.Packet) (full bool) {
	tx.frames[tx.count%port.MaxBurst] = frame
	tx.count++
	return tx.count == port.MaxBurst
}

// flush hands a buffer's frames to the driver. If the worker has queued announcements of new connections to
// load-balanced services, it first flushes the interconnect, which carries them. The other nodes thus know of a
// connection before its back-end server can reply.
func (w *Worker) flush(tx *txBuffer) {
	if w.announcementsPending {
		w.announcementsPending = false
		w.flush(&w.tx[port.Interconnect])
	}
	if tx.count > 0 {
		sent := w.queue.Send(tx.netif.id, tx.frames[:tx.count])
		w.counters.Sent[tx.netif.id] += uint64(sent)
		w.counters.Drops[link.DropSendFull] += uint64(int(tx.count) - sent)
		tx.count = 0
	}
}

// flushAll flushes the buffers of all links.
func (w *Worker) flushAll() {
	for id := range w.tx {
		w.flush(&w.tx[id])
	}
}
