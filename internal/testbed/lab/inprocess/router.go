package inprocess

import (
	"encoding/binary"
	"hash/maphash"
	"sync"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/mem"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// router joins the simulator to the nodes' access and core links. Like the lab's router, it spreads
// packets by ECMP over static next hops. It learns their Ethernet addresses from the nodes' announcements.
type router struct {
	cluster *Cluster
	seed    maphash.Seed             // for the ECMP hash
	sim     map[lab.Link]*mem.Device // the simulator's devices: base stations on access, servers on core

	mutex      sync.RWMutex           // guards neighbours
	neighbours map[inet.Addr]inet.MAC // the ARP and neighbour cache
}

func newRouter(c *Cluster) *router {
	r := &router{cluster: c, seed: maphash.MakeSeed(), neighbours: map[inet.Addr]inet.MAC{}, sim: map[lab.Link]*mem.Device{}}
	for _, link := range []lab.Link{lab.Access, lab.Core} {
		r.sim[link] = &mem.Device{MAC: lab.SimMAC, Wire: eachFrame(func(frame []byte) { r.routeToNode(link, frame) })}
	}
	return r
}

// eachFrame adapts a handler of single frames to the mem driver's bursts.
func eachFrame(handle func(frame []byte)) mem.Wire {
	return func(frames []port.Packet) {
		for _, frame := range frames {
			handle(frame.Bytes())
		}
	}
}

// forward readdresses a frame in place, and decrements its packet's TTL.
func forward(frame []byte, ip *inet.IP, to inet.MAC) {
	ip.DecrementTTL(frame[inet.EthernetSize:])
	inet.Ethernet{Destination: to, Source: lab.RouterMAC, Type: ip.Family.EtherType()}.Put(frame[:inet.EthernetSize])
}

// routeToNode sends a frame to the node that ECMP picks. It hashes the ports if the packet shows
// them, so a first fragment may go to another node than the rest, as with some real routers.
func (r *router) routeToNode(link lab.Link, frame []byte) {
	var ip inet.IP
	if isIP := ip.Parse(frame[inet.EthernetSize:]); !isIP {
		return
	}
	sourcePort, destinationPort, _ := ip.Ports(frame[inet.EthernetSize:])
	flow := maphash.Comparable(
		r.seed,
		[...]uint64{ip.Source.Lo, ip.Destination.Hi, ip.Destination.Lo, uint64(sourcePort), uint64(destinationPort)},
	)
	machines := r.cluster.machines
	r.mutex.RLock()
	to := r.neighbours[machines[flow%uint64(len(machines))].addresses[link][ip.Family]]
	r.mutex.RUnlock()
	forward(frame, &ip, to)
	r.cluster.deliver(link, int(flow>>40), frame) // the hash's top bits choose the queue, independently of the node
}

// fromNode handles a frame that a node sent on the access or core link. It routes IP packets,
// answers ARP requests and neighbour solicitations, and learns from announcements.
func (r *router) fromNode(link lab.Link, frame []byte) {
	ethernet, size := inet.ParseEthernet(frame)
	var ip inet.IP
	message, isDiscovery := inet.ParseARP(frame[size:])
	if ethernet.Type != inet.EtherTypeARP {
		if isIP := ip.Parse(frame[size:]); !isIP {
			return
		}
		message, isDiscovery = inet.ParseND(&ip, ip.ICMP(frame[size:]), ethernet.Source)
	}
	switch {
	case !isDiscovery && ethernet.VLAN != 0: // nothing is attached to the VLANs of further network instances, so the frame is dropped
	case !isDiscovery && link == lab.Core && lab.Subscribers[ip.Family].Contains(ip.Destination.Netip()): // from one UE to another
		r.routeToNode(link, frame)
	case !isDiscovery:
		forward(frame, &ip, lab.SimMAC)
		r.sim[link].Deliver(0, frame)
	case message.Question:
		answer := make([]byte, 128)
		length, to, etherType := message.Answer(lab.RouterMAC).Put(answer[size:])
		inet.Ethernet{Destination: to, Source: lab.RouterMAC, VLAN: ethernet.VLAN, Type: etherType}.Put(answer[:size])
		r.cluster.deliver(link, 0, answer[:size+length])
	default:
		r.mutex.Lock()
		r.neighbours[message.Target] = message.MAC
		r.mutex.Unlock()
	}
}

// fromNode passes a frame that a machine sent to the interconnect's switch, or to the router.
func (c *Cluster) fromNode(from *machine, link lab.Link, frame []byte) {
	switch {
	case from.isolated.Load(): // the frame is lost
	case link == lab.Interconnect:
		// As a NIC would, spread the frames over the queues by their UDP source port, which is at this offset.
		const sourcePort = inet.EthernetSize + inet.IPv4HeaderSize
		c.deliver(link, int(binary.BigEndian.Uint16(frame[sourcePort:])), frame)
	default:
		c.router.fromNode(link, frame)
	}
}

// deliver acts as a link's switch: it hands a frame to the machines that it is addressed
// to. The number spread chooses among a device's receive queues.
func (c *Cluster) deliver(link lab.Link, spread int, frame []byte) {
	to, from := inet.MACFrom(frame), inet.MACFrom(frame[6:])
	for _, m := range c.machines {
		if device := m.devices[string(link)]; (to == device.MAC || to.IsGroup() && from != device.MAC) && !m.isolated.Load() {
			device.Deliver(spread, frame)
		}
	}
}
