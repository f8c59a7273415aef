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
	tc := newTestCluster(t, func(tc *testCluster) { tc.config.Holders[1] = []failover.Node{1, 2} })
	tc.addAPISession(2)
	tc.addAPISession(1)
	answers := func(node int) int {
		tc.takeFrames(port.Core)
		tc.sendARP(node, port.Core, layers.ARPRequest, "198.18.20.1", "198.18.20.12")
		tc.sendSolicitation(node, "2001:db8:20::c")
		return len(tc.takeAdvertisedMACs(port.Core))
	}
	if answers(1) != 2 || answers(2) != 0 {
		t.Fatal("only the owner should answer")
	}

	tc.nodes[1].dead = true
	tc.advanceHeartbeats(4)
	tc.takeFrames(port.Access)
	tc.advanceHeartbeats(2)
	for _, id := range []port.ID{port.Access, port.Core} {
		owners := tc.takeAdvertisedMACs(id)
		for _, family := range []inet.Family{inet.V4, inet.V6} {
			if a := linkAddress(id, 12, family).String(); owners[a] != nodeMAC(2, id) {
				t.Errorf("%s is advertised at %x", a, owners[a])
			}
		}
	}
	tc.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	if frame := tc.takeOneFrame(port.Access); inet.MACFrom(frame.Data()[6:]) != nodeMAC(2, port.Access) || answers(2) != 2 {
		t.Errorf("the standby did not take over: %v", frame)
	}

	tc.nodes[1].dead, tc.nodes[1].condition.CaughtUp = false, false
	tc.advanceHeartbeats(3)
	if answers(1) != 0 {
		t.Error("a node that is catching up claims its addresses")
	}
	tc.nodes[1].condition.CaughtUp = true
	tc.advanceHeartbeats(3)
	if tc.takeAdvertisedMACs(port.Core)["198.18.20.12"] != nodeMAC(1, port.Core) || answers(2) != 0 {
		t.Error("the addresses did not go back")
	}
}

func TestANodeWithoutALinkOrAWorkerWithdraws(t *testing.T) {
	tc := newTestCluster(t)
	tc.nodes[1].devices[port.Core].Down.Store(true)
	tc.nodes[2].workers = append(tc.nodes[2].workers, newWorker(tc.nodes[2].Forwarder, 1, true)) // which never runs
	tc.advanceHeartbeats(3)
	if uses := tc.nodes[0].Health().Uses; uses != 1 || tc.nodes[1].Health().Trouble != linkIsDown[port.Core] ||
		tc.nodes[2].Health().Trouble != workerHangs {
		t.Errorf("uses %b; troubles %q and %q", uses, tc.nodes[1].Health().Trouble, tc.nodes[2].Health().Trouble)
	}
}

func TestSurvivorsAdvertiseTheirAddressesWhenAPeerDies(t *testing.T) {
	tc := newTestCluster(t, func(tc *testCluster) { tc.config.Interval, tc.config.Timeout = 5*time.Millisecond, 25*time.Millisecond })
	for _, n := range tc.nodes {
		n.liveness.advertiseAt = time.Hour
	}
	tc.nodes[2].dead = true
	tc.advanceHeartbeats(10)
	// Node 0 takes the dead node's addresses, and so has other reasons to advertise.
	if !slices.ContainsFunc(tc.sent[port.Core], func(frame []byte) bool {
		message, isARP := inet.ParseARP(frame[inet.EthernetSize:])
		return isARP && !message.Question && message.Target.Netip() == linkAddress(port.Core, 12, inet.V4) &&
			message.MAC == nodeMAC(1, port.Core)
	}) {
		t.Error("node 1 did not advertise its address")
	}
}

func TestANodeThatWakesDoesNotTrustItsTables(t *testing.T) {
	tc := newTestCluster(t)
	tc.addAPISession(0)
	for passes, pause := range []time.Duration{5 * tc.config.Interval, wakeUpDelay} {
		tc.nodes[0].epoch = tc.nodes[0].epoch.Add(-pause)
		tc.nodes[0].devices[port.Core].Deliver(0, tc.frameIP(0, port.Core, datagram{from: server4, to: ue4}.bytes()))
		tc.nodes[0].worker.Poll()
		if len(tc.takeTunnelMessages()) != passes {
			t.Errorf("after %v: drops %v", pause, tc.drops())
		}
	}
}
