package dataplane

import (
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

func TestAddressesFollowTheLiveNode(t *testing.T) {
	r := newTestCluster(t, func(r *testCluster) { r.config.Holders[1] = []failover.Node{1, 2} })
	r.addAPISession(2)
	r.addAPISession(1)
	answers := func(node int) int {
		r.takeFrames(port.Core)
		r.sendARP(node, port.Core, layers.ARPRequest, "198.18.20.1", "198.18.20.12")
		r.sendSolicitation(node, "2001:db8:20::c")
		return len(r.takeAdvertisedMACs(port.Core))
	}
	if answers(1) != 2 || answers(2) != 0 {
		t.Fatal("only the owner should answer")
	}

	r.nodes[1].dead = true
	r.advanceHeartbeats(4)
	r.takeFrames(port.Access)
	r.advanceHeartbeats(2)
	for _, id := range []port.ID{port.Access, port.Core} {
		owners := r.takeAdvertisedMACs(id)
		for _, family := range []inet.Family{inet.V4, inet.V6} {
			if a := linkAddress(id, 12, family).String(); owners[a] != nodeMAC(2, id) {
				t.Errorf("%s is advertised at %x", a, owners[a])
			}
		}
	}
	r.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	if frame := r.takeOneFrame(port.Access); inet.MACFrom(frame.Data()[6:]) != nodeMAC(2, port.Access) || answers(2) != 2 {
		t.Errorf("the standby did not take over: %v", frame)
	}

	r.nodes[1].dead, r.nodes[1].condition.CaughtUp = false, false
	r.advanceHeartbeats(3)
	if answers(1) != 0 {
		t.Error("a node that is catching up claims its addresses")
	}
	r.nodes[1].condition.CaughtUp = true
	r.advanceHeartbeats(3)
	if r.takeAdvertisedMACs(port.Core)["198.18.20.12"] != nodeMAC(1, port.Core) || answers(2) != 0 {
		t.Error("the addresses did not go back")
	}
}

func TestANodeWithoutALinkOrAWorkerWithdraws(t *testing.T) {
	r := newTestCluster(t)
	r.nodes[1].devices[port.Core].Down.Store(true)
	r.nodes[2].workers = append(r.nodes[2].workers, newWorker(r.nodes[2].Forwarder, 1, true)) // which never runs
	r.advanceHeartbeats(3)
	if uses := r.nodes[0].Health().Uses; uses != 1 || r.nodes[1].Health().Trouble != linkIsDown[port.Core] ||
		r.nodes[2].Health().Trouble != workerHangs {
		t.Errorf("uses %b; troubles %q and %q", uses, r.nodes[1].Health().Trouble, r.nodes[2].Health().Trouble)
	}
}

func TestSurvivorsAdvertiseTheirAddressesWhenAPeerDies(t *testing.T) {
	r := newTestCluster(t, func(r *testCluster) { r.config.Interval, r.config.Timeout = 5*time.Millisecond, 25*time.Millisecond })
	for _, n := range r.nodes {
		n.liveness.advertiseAt = time.Hour
	}
	r.nodes[2].dead = true
	r.advanceHeartbeats(10)
	// Node 0 takes the dead node's addresses, and so has other reasons to advertise.
	if !slices.ContainsFunc(r.sent[port.Core], func(frame []byte) bool {
		message, isARP := inet.ParseARP(frame[inet.EthernetSize:])
		return isARP && !message.Question && message.Target.Netip() == linkAddress(port.Core, 12, inet.V4) &&
			message.MAC == nodeMAC(1, port.Core)
	}) {
		t.Error("node 1 did not advertise its address")
	}
}

func TestANodeThatWakesDoesNotTrustItsTables(t *testing.T) {
	r := newTestCluster(t)
	r.addAPISession(0)
	for passes, pause := range []time.Duration{5 * r.config.Interval, wakeUpDelay} {
		r.nodes[0].epoch = r.nodes[0].epoch.Add(-pause)
		r.nodes[0].devices[port.Core].Deliver(0, r.frameIP(0, port.Core, datagram{from: server4, to: ue4}.bytes()))
		r.nodes[0].worker.Poll()
		if len(r.takeTunnelMessages()) != passes {
			t.Errorf("after %v: drops %v", pause, r.drops())
		}
	}
}
