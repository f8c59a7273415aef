package bench

import (
	"slices"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// burstFault changes a burst of packets, as a faulty device under test would.
type burstFault func([]port.Packet) []port.Packet

// noFault leaves a burst as it is.
func noFault(burst []port.Packet) []port.Packet { return slices.Clone(burst) }

// macForwarder is a generator's queue with a fake testpmd behind it. What is sent
// on one device comes back on the other, addressed to the router.
type macForwarder struct {
	port.Pool
	waiting [2][]port.Packet // by the device that will receive them
	fault   burstFault       // is applied to the first burst only
}

func (f *macForwarder) Send(to port.ID, packets []port.Packet) int {
	for _, packet := range packets {
		routerMAC.Put(packet.Bytes())
	}
	f.waiting[1-to] = append(f.waiting[1-to], f.fault(packets)...)
	f.fault = noFault
	return len(packets)
}

func (f *macForwarder) Receive(from port.ID, packets []port.Packet) int {
	count := copy(packets, f.waiting[from])
	f.waiting[from] = f.waiting[from][count:]
	return count
}

func (*macForwarder) Wait(time.Duration) {}

// newFakeGenerator returns a generator that loads a macForwarder with the given fault, and expects MAC forwarding.
func newFakeGenerator(fault burstFault) *generator {
	forwarder, g := &macForwarder{fault: fault}, newGenerator(1000)
	forwarder.Free(port.NewBuffers(inFlight, 1500))
	g.queue, g.devices, g.check = forwarder, nodeDevices, g.tester.checkMACForwarded
	return g
}

func TestTheGeneratorPassesACorrectForwarder(t *testing.T) {
	if result, err := newFakeGenerator(noFault).run(time.Millisecond, time.Minute); err != nil || result.lost != 0 {
		t.Error(result, err)
	}
}

func TestTheGeneratorCountsALostPacket(t *testing.T) {
	g := newFakeGenerator(func(burst []port.Packet) []port.Packet { return burst[1:] })
	if result, _ := g.run(time.Millisecond, 50*time.Millisecond); result.lost == 0 {
		t.Error("a lost packet was not counted")
	}
}

func TestMACForwardingDoesNotPassForAGateway(t *testing.T) {
	g := newFakeGenerator(noFault)
	g.check = g.tester.check
	if _, err := g.run(time.Millisecond, time.Minute); err == nil {
		t.Error("packets whose tunnels were neither added nor removed passed the check")
	}
}

func TestTheGeneratorNoticesOneWrongPacket(t *testing.T) {
	for name, fault := range map[string]burstFault{
		"repeated": func(burst []port.Packet) []port.Packet {
			copy(burst[0].Bytes(), burst[1].Bytes())
			return burst
		},
		"altered": func(burst []port.Packet) []port.Packet {
			burst[0].Bytes()[inet.EthernetSize+1]++
			return burst
		},
	} {
		if _, err := newFakeGenerator(fault).run(time.Millisecond, time.Minute); err == nil {
			t.Errorf("one packet was %s, unnoticed", name)
		}
	}
}
