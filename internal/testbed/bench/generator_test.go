package bench

import (
	"slices"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// macForwarder does as testpmd does, but lets meddle have the first burst.
type macForwarder struct {
	port.Pool
	waiting [2][]port.Packet
	meddle  func([]port.Packet) []port.Packet
}

func (f *macForwarder) Send(to port.ID, packets []port.Packet) int {
	for _, packet := range packets {
		routerMAC.Put(packet.Bytes())
	}
	f.waiting[1-to], f.meddle = append(f.waiting[1-to], f.meddle(packets)...), slices.Clone
	return len(packets)
}

func (f *macForwarder) Receive(from port.ID, packets []port.Packet) int {
	count := copy(packets, f.waiting[from])
	f.waiting[from] = f.waiting[from][count:]
	return count
}

func (*macForwarder) Wait(time.Duration) {}

func TestTheGeneratorNoticesABadForwarder(t *testing.T) {
	run := func(asGateway bool, patience time.Duration, meddle func([]port.Packet) []port.Packet) (load, error) {
		forwarder, g := &macForwarder{meddle: meddle}, newGenerator(1000)
		forwarder.Free(port.NewBuffers(inFlight, 1500))
		if g.queue, g.devices, g.judge = forwarder, nodeDevices, g.checkUntouched; asGateway {
			g.judge = g.check
		}
		return g.run(time.Millisecond, patience)
	}
	if l, err := run(false, time.Minute, slices.Clone); err != nil || l.lost != 0 {
		t.Error(l, err)
	}
	if l, _ := run(false, 50*time.Millisecond, func(burst []port.Packet) []port.Packet { return burst[1:] }); l.lost == 0 {
		t.Error("a lost packet was not counted")
	}
	if _, err := run(true, time.Minute, slices.Clone); err == nil {
		t.Error("untouched packets passed for a gateway's")
	}
	for fault, meddle := range map[string]func([]port.Packet) []port.Packet{
		"repeated": func(burst []port.Packet) []port.Packet { copy(burst[0].Bytes(), burst[1].Bytes()); return burst },
		"altered":  func(burst []port.Packet) []port.Packet { burst[0].Bytes()[inet.EthernetSize+1]++; return burst },
	} {
		if _, err := run(false, time.Minute, meddle); err == nil {
			t.Errorf("one packet was %s, unnoticed", fault)
		}
	}
}
