package afxdp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afpacket"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

const testTimeout = time.Minute

func check(t *testing.T, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// makeVethPairs gives the test a namespace of its own, with the veth pairs near0-far0 and near1-far1.
func makeVethPairs(t *testing.T, mtu, queues int) {
	// Only the machine's own user namespace maps every user ID.
	if users, _ := os.ReadFile("/proc/self/uid_map"); !bytes.Contains(users, []byte("4294967295")) {
		testenv.Skip(t, "XDP needs the machine's real root, and this is a user namespace: run the test with sudo")
	}
	runtime.LockOSThread() // never unlocked, so the namespace ends with the test
	err := unix.Unshare(unix.CLONE_NEWNET)
	if errors.Is(err, unix.EPERM) {
		testenv.Skip(t, "XDP and a network namespace need root: run the test with sudo")
	}
	check(t, err)
	check(t, os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0))
	for i := range 2 {
		attributes := netlink.NewLinkAttrs()
		attributes.Name, attributes.MTU, attributes.NumRxQueues, attributes.NumTxQueues = fmt.Sprint("near", i), mtu, queues, queues
		pair := netlink.NewVeth(attributes)
		pair.PeerName = fmt.Sprint("far", i)
		check(t, netlink.LinkAdd(pair))
		check(t, errors.Join(netlink.LinkSetUp(pair), netlink.LinkSetUp(named(pair.PeerName))))
	}
}

func named(name string) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name}}
}

// configFor returns the configuration for both devices of one side, "near" or "far".
func configFor(side string, mtu, queues int) port.Config {
	return port.Config{Queues: queues, Devices: []port.Device{{Name: side + "0", MTU: mtu}, {Name: side + "1", MTU: mtu}}}
}

// open opens the near ends with this driver, and the far ends with afpacket.
func open(t *testing.T, mtu, queues int) (near *Driver, far port.Queue) {
	near, err := Open(configFor("near", mtu, queues))
	check(t, err)
	other, err := afpacket.Open(configFor("far", mtu, 1))
	check(t, err)
	t.Cleanup(func() { check(t, errors.Join(near.Close(), other.Close())) })
	return near, other.Queue(0)
}

// frame makes the nth of a series of frames of all sizes. Every third frame has a VLAN tag.
func frame(n, mtu int) []byte {
	ethernet := inet.Ethernet{Destination: 0x02_00_00_00_00_01, Source: 0x02_00_00_00_00_02, Type: inet.EtherTypeIPv4}
	if n%3 == 0 {
		ethernet.VLAN = 100
	}
	content := bytes.Repeat([]byte{byte(n)}, 64+n%(mtu+inet.EthernetSize-63))
	ethernet.Put(content[:ethernet.Size()])
	inet.PutIP(content[ethernet.Size():], inet.Addr4(198<<24|18<<16), inet.Addr4(198<<24|19<<16), inet.ProtocolUDP, 0)
	binary.BigEndian.PutUint32(content[len(content)-4:], uint32(n))
	return content
}

// send sends one burst of that series, starting with frame number first.
func send(t *testing.T, q port.Queue, to port.ID, first, mtu int) (sent int) {
	var burst [port.MaxBurst]port.Packet
	for i := range burst {
		packet, ok := q.Allocate()
		if !ok {
			t.Fatal("the buffers have run out")
		}
		burst[i] = packet.Resized(copy(packet.Room(), frame(first+i, mtu)))
	}
	return q.Send(to, burst[:])
}

func await(t *testing.T, what string, done func() bool) {
	for deadline := time.Now().Add(testTimeout); !done(); {
		if time.Now().After(deadline) {
			t.Helper()
			t.Fatal("waited in vain for", what)
		}
	}
}

func TestForwardedFramesComeOutWhole(t *testing.T) {
	for _, c := range []struct {
		mode          string
		cableMTU, mtu int
	}{{"copy", 1646, 1646}, {"generic", 9000, 3694}} {
		t.Run(c.mode, func(t *testing.T) {
			makeVethPairs(t, c.cableMTU, 1)
			near, far := open(t, c.mtu, 1)
			if near.Mode(0) != c.mode || !near.LinkUp(0) || near.MAC(0) == near.MAC(1) {
				t.Fatalf("mode %s, carrier %v, address %v", near.Mode(0), near.LinkUp(0), near.MAC(0))
			}
			q, burst := near.Queue(0), make([]port.Packet, port.MaxBurst)
			// More frames than buffers go one way and then the other, so buffers must change devices.
			const frames = 3 * receiveBuffers
			for first := 0; first < 2*frames; first += port.MaxBurst {
				from, seen := port.ID(first/frames), map[int]bool{}
				send(t, far, from, first, c.mtu)
				await(t, "a burst", func() bool {
					q.Send(1-from, burst[:q.Receive(from, burst)])
					arrived := burst[:far.Receive(1-from, burst)]
					for _, packet := range arrived {
						n := int(binary.BigEndian.Uint32(packet.Bytes()[packet.Len()-4:]))
						if n < first || seen[n] || !bytes.Equal(packet.Bytes(), frame(n, c.mtu)) {
							t.Fatalf("frame %d came back as %x", n, packet.Bytes())
						}
						seen[n] = true
					}
					far.Free(arrived)
					return len(seen) == port.MaxBurst
				})
			}
		})
	}
}

func TestEachWorkerGetsItsQueuesFrames(t *testing.T) {
	makeVethPairs(t, 1500, 2)
	near, err := Open(configFor("near", 1500, 2))
	check(t, err)
	far, err := Open(configFor("far", 1500, 2))
	check(t, err)
	defer func() { check(t, errors.Join(near.Close(), far.Close())) }()
	for index := range 2 {
		send(t, far.Queue(index), 0, 1000*index, 1500)
	}
	for index := range 2 {
		first := make([]port.Packet, 1)
		await(t, "a frame", func() bool { return near.Queue(index).Receive(0, first) == 1 })
		if !bytes.Equal(first[0].Bytes(), frame(1000*index, 1500)) {
			t.Errorf("queue %d got %x", index, first[0].Bytes())
		}
	}
}

func TestFramesWithoutABufferAreCounted(t *testing.T) {
	makeVethPairs(t, 1500, 1)
	near, far := open(t, 1500, 1)
	sent, received, burst := 0, 0, make([]port.Packet, port.MaxBurst)
	await(t, "a missed frame", func() bool {
		sent += send(t, far, 0, sent, 100)
		return near.Missed(0) > 0
	})
	q := near.Queue(0)
	q.Wait(2 * testTimeout)
	await(t, "every frame", func() bool {
		arrived := burst[:q.Receive(0, burst)]
		received += len(arrived)
		q.Free(arrived)
		return received+int(near.Missed(0)) == sent
	})
}

func TestSendingOutlastsALostCarrier(t *testing.T) {
	makeVethPairs(t, 1500, 1)
	near, far := open(t, 1500, 1)
	q, burst := near.Queue(0), make([]port.Packet, port.MaxBurst)
	check(t, netlink.LinkSetDown(named("far0")))
	await(t, "the carrier to go", func() bool { return !near.LinkUp(0) })
	for range 4 * sendBuffers / port.MaxBurst {
		send(t, q, 0, 0, 100)
	}
	check(t, netlink.LinkSetUp(named("far0")))
	await(t, "a fresh frame", func() (fresh bool) {
		send(t, q, 0, 1000, 100)
		arrived := burst[:far.Receive(0, burst)]
		defer far.Free(arrived)
		return len(arrived) > 0 && bytes.Equal(arrived[len(arrived)-1].Bytes(), frame(1000+port.MaxBurst-1, 100))
	})
}

func TestErrorsSayWhatToDo(t *testing.T) {
	makeVethPairs(t, 9000, 2)
	refused := func(config port.Config, advice string) {
		t.Helper()
		if _, err := Open(config); err == nil || !strings.Contains(err.Error(), advice) {
			t.Errorf("got %v, want %q", err, advice)
		}
	}
	refused(configFor("near", 3695, 2), "an MTU of up to 3694")
	refused(configFor("near", 1500, 1), "`ethtool -L near0 rx 1 tx 1`")
	refused(configFor("near", 1500, 3), "`ethtool -L near0 rx 3 tx 3`")
	refused(port.Config{Queues: 2, Devices: []port.Device{{Name: "near0"}, {Name: "other"}}}, `"other": there is no such interface`)
	open(t, 1500, 2) // that failure has left near0 free
	refused(configFor("near", 1500, 2), "it has an XDP program already")

	setCapabilities(t, 1<<unix.CAP_NET_RAW)
	refused(configFor("far", 1500, 2), "CAP_BPF")
	setCapabilities(t, 1<<unix.CAP_BPF|1<<unix.CAP_IPC_LOCK|1<<unix.CAP_NET_ADMIN|1<<unix.CAP_NET_RAW)
	far, err := Open(configFor("far", 1500, 2))
	check(t, err)
	check(t, far.Close())
}

// setCapabilities sets the capabilities of this thread alone.
func setCapabilities(t *testing.T, capabilities uint64) {
	header, held := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	check(t, unix.Capget(&header, &held[0]))
	held[0].Effective, held[1].Effective = uint32(capabilities), uint32(capabilities>>32)
	check(t, unix.Capset(&header, &held[0]))
}
