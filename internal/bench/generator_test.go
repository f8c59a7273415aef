package bench

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/port"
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
	run := func(asGateway bool, patience time.Duration, meddle func([]port.Packet) []port.Packet) error {
		forwarder, g := &macForwarder{meddle: meddle}, newGenerator(1000)
		forwarder.Free(port.NewBuffers(inFlight, 1500))
		if g.queue, g.devices, g.judge = forwarder, nodeDevices, g.checkUntouched; asGateway {
			g.judge = g.check
		}
		_, err := g.run(time.Millisecond, patience)
		return err
	}
	if err := run(false, time.Minute, slices.Clone); err != nil {
		t.Error(err)
	}
	if run(true, 50*time.Millisecond, slices.Clone) == nil {
		t.Error("untouched packets passed for a gateway's")
	}
	for fault, meddle := range map[string]func([]port.Packet) []port.Packet{
		"lost":     func(burst []port.Packet) []port.Packet { return burst[1:] },
		"repeated": func(burst []port.Packet) []port.Packet { copy(burst[0].Bytes(), burst[1].Bytes()); return burst },
		"altered":  func(burst []port.Packet) []port.Packet { burst[0].Bytes()[inet.EthernetSize+1]++; return burst },
	} {
		patience := map[bool]time.Duration{true: 50 * time.Millisecond, false: time.Minute}[fault == "lost"]
		if err := run(false, patience, meddle); err == nil || errors.Is(err, errLost) != (fault == "lost") {
			t.Errorf("one packet was %s: %v", fault, err)
		}
	}
}
