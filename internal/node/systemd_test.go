package node

import (
	"context"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/control/vip"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/mem"
	"github.com/bricks/bricks/internal/node/config"
)

// hangingDriver wraps a driver so that its workers hang while the test holds its mutex.
type hangingDriver struct {
	port.Driver
	sync.Mutex
}

// hangingQueue is a queue of a hangingDriver.
type hangingQueue struct {
	port.Queue
	driver *hangingDriver
}

func (d *hangingDriver) Queue(index int) port.Queue { return hangingQueue{d.Driver.Queue(index), d} }

func (q hangingQueue) Wait(timeout time.Duration) {
	q.driver.Lock()
	defer q.driver.Unlock()
	q.Queue.Wait(timeout)
}

func TestWatchdogKeepalivesStopOnlyWhileAWorkerHangs(t *testing.T) {
	must := func(err error) {
		if err != nil {
			t.Helper()
			t.Fatal(err)
		}
	}
	// The test plays systemd, with a watchdog timeout of 200 ms.
	socket := filepath.Join(t.TempDir(), "notify")
	systemd, err := net.ListenPacket("unixgram", socket)
	must(err)
	defer systemd.Close()
	must(systemd.SetDeadline(time.Now().Add(time.Minute)))
	t.Setenv("NOTIFY_SOCKET", socket)
	t.Setenv("WATCHDOG_USEC", "200000")
	t.Setenv("WATCHDOG_PID", "")
	// expect waits for a notification that contains status, and checks whether it has the watchdog's keepalive.
	expect := func(status string, keepalive bool) {
		t.Helper()
		buffer := make([]byte, 256)
		for {
			size, _, err := systemd.ReadFrom(buffer)
			must(err)
			if message := string(buffer[:size]); strings.Contains(message, status) {
				if strings.Contains(message, "WATCHDOG=1") != keepalive {
					t.Errorf("got %q", message)
				}
				return
			}
		}
	}

	// The node is a cluster of one, with its links in memory.
	host := Host{PFCP: &vip.Host{}}
	for _, listener := range []*net.Listener{&host.Peer, &host.API, &host.Metrics, &host.Status} {
		*listener, err = net.Listen("tcp", "127.0.0.1:0")
		must(err)
	}
	conf := &config.Node{
		Name: "n1", DataDir: t.TempDir(), Members: []config.Member{{Name: "n1", Address: host.Peer.Addr().String()}},
		Cluster: map[string]string{"gtpu_addresses": "198.18.0.1", "shards": "1"},
		Links: config.Links{
			Access: config.Link{Device: "access", Addresses: []string{"198.18.10.11/24"}},
			Core:   config.Link{Device: "core", Addresses: []string{"198.18.20.11/24"}},
		},
	}
	must(conf.Complete())
	access, driver := &mem.Device{MAC: 2, Wire: func([]port.Packet) {}}, &hangingDriver{}
	driver.Driver, err = mem.Open(conf.Ports(), map[string]*mem.Device{"access": access, "core": {MAC: 4, Wire: access.Wire}})
	must(err)
	host.Driver = driver
	n, err := New(conf, host)
	must(err)

	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { n.NotifySystemd(ctx) })
	expect("READY=1", false)
	expect("STATUS=joining", true)
	running.Go(func() { _ = n.Run(ctx) })
	expect("STATUS=serving", true)
	access.Down.Store(true)
	expect("link is down", true)
	access.Down.Store(false)
	func() {
		driver.Lock()
		defer driver.Unlock()
		expect("a worker hangs", false)
	}()
	expect("STATUS=serving", true)
}
