package dataplane

import (
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/session"
)

func TestPolicer(t *testing.T) {
	for _, sharedMeters := range []bool{false, true} {
		tc := newTestCluster(t)
		tc.nodes[0].worker.sharedMeters = sharedMeters
		// One of these packets takes 8 s at this rate.
		tc.addAPISession(0, func(s *api.Session) { s.MaxDownlinkKbps = 1 })
		packet := datagram{from: server4, to: ue4, payload: make([]byte, 972)}.bytes()
		for _, step := range []struct {
			wait   time.Duration
			passes int
		}{{0, 1}, {4 * time.Second, 0}, {4 * time.Second, 1}} {
			tc.nodes[0].epoch = tc.nodes[0].epoch.Add(-step.wait)
			tc.send(0, port.Core, packet)
			tc.send(0, port.Core, packet)
			if got := len(tc.takeFrames(port.Access)); got != step.passes {
				t.Fatalf("after %v more, %d passed", step.wait, got)
			}
		}
		if usage := tc.takeUsage(0)[session.PassedAccount]; tc.drops()[link.DropPoliced] != 4 || usage[session.DownBytes] != 2000 {
			t.Errorf("drops %v, usage %v", tc.drops(), usage)
		}
	}
}

func TestCountsSurviveTheMetersWrapping(t *testing.T) {
	tc := newTestCluster(t)
	tc.addAPISession(0)
	const packets, bytes = 1<<26 + 1, 1<<36 + 1 // just over half of what fits
	for range 3 {
		tc.nodes[0].tables.Meter(session.Downlink, 0).Count += packets*tables.OnePacket + bytes
		tc.nodes[0].tables.ScanUsage(false, 0, nil)
	}
	tc.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	if usage := tc.takeUsage(0)[session.PassedAccount]; usage != [4]uint64{3*packets + 1, 3*bytes + 28} {
		t.Errorf("%+v", usage)
	}
}

func TestAFlowAndItsSessionArePolicedTogether(t *testing.T) {
	tc := newTestCluster(t)
	// The policers' bursts hold five packets for the session, and two for the flow.
	// What they earn meanwhile is too little for another.
	const size, kbpsForOne = 1250, 40
	tc.install(0, open5GSSession(func(s *session.Session) {
		s.Qers[0].MaxDownlinkKbps = 5 * kbpsForOne
		s.Qers = append(s.Qers, &session.QER{Id: 2, Qfi: 2, MaxDownlinkKbps: 2 * kbpsForOne})
		s.Urrs = append(s.Urrs, &session.URR{Id: 2, Account: firstURR + 1, BeforePolicing: true})
		s.Pdrs[0].UrrIds = []uint32{1, 2}
		s.Pdrs = append(s.Pdrs, &session.PDR{
			Id:      5,
			Source:  core,
			FarId:   1,
			QerIds:  []uint32{1, 2},
			UrrIds:  []uint32{2},
			Filters: filters("permit out tcp from any to assigned"),
		})
	}))
	n := tc.nodes[0]
	for _, d := range []datagram{{transport: &layers.TCP{}, payload: make([]byte, size-40)}, {payload: make([]byte, size-28)}} {
		d.from, d.to = server4, ue4
		n.devices[port.Core].Deliver(0, slices.Repeat([][]byte{tc.frameIP(0, port.Core, d.bytes())}, 10)...)
	}
	tc.pollUntilIdle() // one burst, so one moment
	byContainer := map[string]int{}
	for _, out := range tc.takeTunnelMessages() {
		byContainer[out.container]++
	}
	usage := tc.takeUsage(0)
	if byContainer["85010002"] != 2 || byContainer["85010001"] != 3 {
		t.Errorf("passed: %v", byContainer)
	}
	if want := [][4]uint64{{5, 5 * size}, {15, 15 * size}, {3, 3 * size}, {20, 20 * size}}; !slices.Equal(usage[:4], want) {
		t.Errorf("usage %v, want %v", usage[:4], want)
	}
}

func TestAQuotaStopsTrafficAtOnceAndSetsOffItsAlarm(t *testing.T) {
	tc := newTestCluster(t)
	rules := open5GSSession(func(s *session.Session) { s.Urrs[0].Quota = &session.Volume{Total: new(uint64(1000))} })
	tables, everySlot := tc.nodes[0].tables, func(uint8) bool { return true }
	// Another node has counted 750 bytes.
	tc.install(0, rules)
	var totals session.Totals
	totals.Account(session.PassedAccount)[session.UpBytes], totals.Account(firstURR)[session.UpBytes] = 750, 750
	tables.SetTotals(1, &totals)
	for sent := 1; sent <= 5; sent++ {
		tc.send(0, port.Core, datagram{from: server4, to: ue4, payload: make([]byte, 72)}.bytes())
		if alarms := tables.ScanUsage(false, 1, everySlot); (len(alarms) == 1) != (sent >= 3) {
			t.Fatalf("after %d packets, the alarms are %v", sent, alarms)
		}
	}
	tc.expectDrops(map[link.Drop]uint64{link.DropOverQuota: 2})
	if usage := tc.takeUsage(0)[firstURR]; usage != [4]uint64{3, 300} {
		t.Errorf("usage %v", usage)
	}
}
