package clustertests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/testenv"
	"github.com/bricks/bricks/internal/testbed/testseed"
)

const (
	// The services' addresses. Each UE has a UDP connection to every port of byConnection, and TCP connections to the other two.
	byConnection, byDevice, overIPv6 = "198.18.3.1", "198.18.3.2", "2001:db8:3::1"

	ueCount          = 1000
	firstPort, ports = 6000, 100 // the back ends' UDP ports
	tcpPort          = 5999
)

// Back ends are numbered by the last byte of their addresses, and start every answer with that.
var backendAddresses = []string{"198.18.2.2", "198.18.2.3", "198.18.2.4", "198.18.2.5", "2001:db8:2::2"}

func numberOf(address string) byte { return netip.MustParseAddr(address).As16()[15] }

// serviceClient is one UE's real sockets, and the back ends that have answered them.
type serviceClient struct {
	udp           *net.UDPConn
	tcp           []net.Conn  // to byDevice, to overIPv6, and then any more to byDevice
	backends      [ports]byte // by UDP port; 0 until one answers
	deviceBackend byte        // the back end of all its connections to byDevice
}

// serviceTest is a lab with back ends on the host net, and many UEs on one phone.
type serviceTest struct {
	testLab
	phone       *lab.Phone
	subscribers []*serviceClient
	listeners   map[string]net.Listener // by back end's address
	weights     [6]int                  // by back end; -1 for one that is not in the pool
	opened      int                     // how many UDP ports each UE has used so far
	retries     atomic.Int64            // UDP requests that were sent again
}

func TestServices(t *testing.T) {
	needPhone(t)
	testenv.NeedPrograms(t, "ping")
	e := &serviceTest{
		testLab:   upLab(t, "--set", "repair_after=1s", "--set", "service.check_interval=200ms"),
		listeners: map[string]net.Listener{},
	}
	random := testseed.Rand(t)
	for _, address := range backendAddresses {
		e.serve(address)
	}
	e.attachUEs()
	e.bricksctl("service", "set", byConnection, "--backend", "198.18.2.2", "--affinity", "connection").ok()
	e.bricksctl("service", "set", overIPv6, "--backend", "2001:db8:2::2").ok()
	e.bricksctl("service", "set", byDevice, "--backend", "198.18.20.11").fails("one of the cluster's own addresses")
	e.bricksctl("settings", "set", "protected=198.18.3.0/24").fails("could not reach the service")
	e.setWeights(1, 2, 3, -1)
	e.openTCP()
	e.openUDP(15)
	e.checkWeights(0)

	node := e.Nodes()[random.IntN(4)]
	for _, change := range []func(){
		func() { e.setWeights(5, 1, 1, -1) },
		func() { e.setWeights(1, 1, 0, 2) }, // one drains, and one is added
		func() { e.move(random) },
		func() { e.setWeights(1, -1, 0, 3) },
		func() { e.epcsim("lab", "kill", node).ok() },
		func() { e.setWeights(2, 2, 1, 1) },
		func() { e.epcsim("lab", "start", node).ok() },
	} {
		var traffic errgroup.Group // new connections are opened all through the change
		traffic.Go(func() error { return e.exchange(e.opened, e.opened+10) })
		change()
		check(t, traffic.Wait())
		e.opened += 10
		e.forgetRemoved()
		sample := random.IntN(e.opened - 3)
		check(t, errors.Join(e.exchange(sample, sample+3), e.exchange(e.opened-10, e.opened), e.useTCP()))
	}
	await(t, connect(t, e), (*api.Status).GetHealthy)
	e.openUDP(15)
	e.checkWeights(ports - 15)
	check(t, errors.Join(e.exchange(0, ports), e.useTCP()))
	t.Logf("%d states kept their back ends; %d requests were sent again", ueCount*(ports+2), e.retries.Load())

	e.sendLargeDatagrams()
	e.failHealthChecks()
}

// serve starts a back end, which answers on every UDP port and on the TCP port.
func (e *serviceTest) serve(address string) {
	ip := netip.MustParseAddr(address)
	check(e.t, e.In("net", func() error {
		for port := range uint16(ports) {
			socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, firstPort+port)))
			if err != nil {
				return err
			}
			e.t.Cleanup(func() { socket.Close() })
			go func() {
				for buffer := append([]byte{numberOf(address)}, make([]byte, 5000)...); ; {
					size, from, err := socket.ReadFromUDPAddrPort(buffer[1:])
					if err != nil {
						return
					}
					_, _ = socket.WriteToUDPAddrPort(buffer[:1+size], from) // the subscriber asks again
				}
			}()
		}
		return nil
	}))
	e.listen(address)
}

// listen starts a back end's TCP server, which answers each byte with the back end's number.
func (e *serviceTest) listen(address string) {
	var listener net.Listener
	check(e.t, e.In("net", func() (err error) {
		listener, err = net.Listen("tcp", net.JoinHostPort(address, fmt.Sprint(tcpPort)))
		return err
	}))
	e.listeners[address] = listener
	e.t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				for _, err := conn.Read([]byte{0}); err == nil; _, err = conn.Read([]byte{0}) {
					_, _ = conn.Write([]byte{numberOf(address)})
				}
			}()
		}
	}()
}

func addressesOf(subscriber int) []string {
	return []string{fmt.Sprintf("100.65.%d.%d", subscriber/250, 1+subscriber%250), fmt.Sprintf("2001:db8:100:%x::1", subscriber)}
}

// attachUEs adds all the sessions, and opens each UE's UDP socket.
func (e *serviceTest) attachUEs() {
	var sessions []*api.Session
	for i := range ueCount {
		sessions = append(sessions, &api.Session{Ue: addressesOf(i), Ran: "198.18.1.2"})
	}
	var err error
	e.phone, err = e.AttachPhone(bounded(e.t), sessions[0], sessions[1:]...)
	check(e.t, err)
	e.t.Cleanup(func() { check(e.t, e.phone.Detach()) })
	check(e.t, e.phone.In(func() error {
		for i := range ueCount {
			socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(addressesOf(i)[0])})
			if err != nil {
				return err
			}
			e.t.Cleanup(func() { socket.Close() })
			e.subscribers = append(e.subscribers, &serviceClient{udp: socket})
		}
		return nil
	}))
}

// setWeights sets the back ends' weights in both IPv4 services. A weight of -1 leaves a back end out.
func (e *serviceTest) setWeights(weights ...int) {
	copy(e.weights[2:], weights)
	for _, service := range []string{byConnection, byDevice} {
		args := []string{"service", "set", service}
		for i, weight := range weights {
			if weight >= 0 {
				args = append(args, "--backend", fmt.Sprintf("%s=%d", backendAddresses[i], weight))
			}
		}
		e.bricksctl(args...).ok()
	}
}

func (e *serviceTest) dial(subscriber, family int) (conn net.Conn, err error) {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(addressesOf(subscriber)[family])}, Timeout: patience, KeepAlive: -1}
	err = e.phone.In(func() error {
		conn, err = dialer.Dial("tcp", net.JoinHostPort([]string{byDevice, overIPv6}[family], fmt.Sprint(tcpPort)))
		return err
	})
	if err == nil {
		e.t.Cleanup(func() { conn.Close() })
	}
	return conn, err
}

func (e *serviceTest) each(work func(i int, s *serviceClient) error) error {
	var all errgroup.Group
	all.SetLimit(32)
	for i, s := range e.subscribers {
		all.Go(func() error { return work(i, s) })
	}
	return all.Wait()
}

func (e *serviceTest) openTCP() {
	check(e.t, e.each(func(i int, s *serviceClient) error {
		for family := range 2 {
			conn, err := e.dial(i, family)
			s.tcp = append(s.tcp, conn)
			if err != nil {
				return err
			}
		}
		return nil
	}))
	check(e.t, e.useTCP())
}

// useTCP uses every TCP connection, which any other back end would reset. A tenth of the UEs also open a new connection.
func (e *serviceTest) useTCP() error {
	opensAnother := e.opened / 10 % 10
	return e.each(func(i int, s *serviceClient) error {
		if s.tcp[0] == nil || i%10 == opensAnother {
			conn, err := e.dial(i, 0)
			if err != nil {
				return err
			}
			s.tcp = append(s.tcp, conn)
			if s.tcp[0] == nil {
				s.tcp = []net.Conn{conn, s.tcp[1]}
			}
		}
		for index, conn := range s.tcp {
			answer := []byte{0}
			_, err := conn.Write(answer)
			if err = errors.Join(err, conn.SetDeadline(time.Now().Add(patience))); err == nil {
				_, err = io.ReadFull(conn, answer)
			}
			if index == 0 && s.deviceBackend == 0 {
				s.deviceBackend = answer[0]
			}
			if err != nil || index != 1 && answer[0] != s.deviceBackend {
				return fmt.Errorf("connection %d of subscriber %d reached %d, and not %d: %w", index, i, answer[0], s.deviceBackend, err)
			}
		}
		return nil
	})
}

// ask sends a datagram until it is answered from the service's address.
func (e *serviceTest) ask(s *serviceClient, port int, content []byte) (backend byte, err error) {
	to, answer := netip.AddrPortFrom(netip.MustParseAddr(byConnection), uint16(firstPort+port)), make([]byte, len(content)+2)
	for begun := time.Now(); time.Since(begun) < patience; e.retries.Add(1) {
		_, err := s.udp.WriteToUDPAddrPort(content, to)
		for err = errors.Join(err, s.udp.SetReadDeadline(time.Now().Add(time.Second))); err == nil; {
			var size int
			var from netip.AddrPort
			size, from, err = s.udp.ReadFromUDPAddrPort(answer)
			if err == nil && from == to && bytes.Equal(answer[1:size], content) {
				return answer[0], nil
			}
			if err == nil && from.Addr() != to.Addr() && from.Addr().As4()[3] != 3 { // back end 3 is removed with answers under way
				return 0, fmt.Errorf("an answer came from %v", from)
			}
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, err
		}
	}
	return 0, fmt.Errorf("%v got no answer from %v", s.udp.LocalAddr(), to)
}

// exchange uses or opens every UE's UDP connections to a range of ports, and checks that each keeps its back end.
func (e *serviceTest) exchange(from, to int) error {
	return e.each(func(i int, s *serviceClient) error {
		for port := from; port < to; port++ {
			backend, err := e.ask(s, port, fmt.Append(nil, rand.Uint64()))
			if had := s.backends[port]; err != nil || had != 0 && backend != had {
				return fmt.Errorf("port %d of subscriber %d reached %d, and not %d: %w", port, i, backend, had, err)
			}
			s.backends[port] = backend
		}
		return nil
	})
}

// openUDP opens every UE's connections to the next count ports.
func (e *serviceTest) openUDP(count int) {
	check(e.t, e.exchange(e.opened, e.opened+count))
	e.opened += count
}

// forgetRemoved stops expecting answers from back ends that have left the pool.
func (e *serviceTest) forgetRemoved() {
	for _, s := range e.subscribers {
		for port, backend := range s.backends {
			if e.weights[backend] < 0 {
				s.backends[port] = 0
			}
		}
		if e.weights[s.deviceBackend] < 0 {
			s.tcp, s.deviceBackend = []net.Conn{nil, s.tcp[1]}, 0
		}
	}
}

// checkWeights checks that the connections to the ports from index from onwards are spread as the weights say.
func (e *serviceTest) checkWeights(from int) {
	var counts [len(e.weights)]float64
	total, weights, chiSquared := float64(ueCount*(e.opened-from)), 0, 0.0
	for _, s := range e.subscribers {
		for _, backend := range s.backends[from:e.opened] {
			counts[backend]++
		}
	}
	for _, weight := range e.weights {
		weights += max(weight, 0)
	}
	for backend, weight := range e.weights {
		expected := total * float64(max(weight, 0)) / float64(weights)
		chiSquared += (counts[backend] - expected) * (counts[backend] - expected) / max(expected, 0.01)
	}
	e.t.Logf("weights %v gave %v: chi-squared is %.1f", e.weights[2:], counts[2:], chiSquared)
	if chiSquared > 30.7 { // by chance once in a million runs, at 3 degrees of freedom
		e.t.Error("new states do not follow the weights")
	}
}

// move moves half of the sessions to random nodes.
func (e *serviceTest) move(random *rand.Rand) {
	cluster := connect(e.t, e)
	var moves errgroup.Group
	for _, session := range e.phone.Sessions[:ueCount/2] {
		node := e.Nodes()[random.IntN(4)]
		moves.Go(func() error {
			_, err := cluster.UpdateSession(bounded(e.t), &api.UpdateSessionRequest{
				RequestId:  client.RequestID(),
				Session:    &api.Session{Id: session.Id, Node: node},
				UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"node"}},
			})
			return err
		})
	}
	check(e.t, moves.Wait())
}

func (e *serviceTest) sendLargeDatagrams() {
	s := e.subscribers[0]
	if backend, err := e.ask(s, 0, bytes.Repeat([]byte("fragments "), 400)); err != nil || backend != s.backends[0] {
		e.t.Errorf("a large datagram reached %d: %v", backend, err)
	}
	check(e.t, e.phone.In(func() error {
		for _, service := range []string{byDevice, overIPv6} {
			output, err := exec.Command("ping", "-c1", "-w60", "-s3000", service).CombinedOutput()
			if err != nil || !bytes.Contains(output, []byte("bytes from "+service)) {
				return fmt.Errorf("ping: %w\n%s", err, output)
			}
		}
		return nil
	}))
}

func (e *serviceTest) failHealthChecks() {
	cluster := connect(e.t, e)
	open := func(count int) {
		await(e.t, cluster, func(s *api.Status) bool { return s.Services[0].AcceptingBackends() == count })
	}
	e.bricksctl("service", "set", byConnection, "--backend", "198.18.2.2,198.18.2.3", "--check-port", fmt.Sprint(tcpPort)).ok()
	check(e.t, e.listeners["198.18.2.2"].Close())
	open(1)
	check(e.t, e.listeners["198.18.2.3"].Close())
	open(0)
	mustContain(e.t, e.bricksctl("status").stdout, "service "+byConnection+" has no healthy back end")
	mustContain(e.t, e.bricksctl("service", "list").ok().stdout, "down")
	eventually(e.t, "a counted drop", func() bool {
		_, err := e.subscribers[0].udp.WriteToUDPAddrPort(nil, netip.MustParseAddrPort(byConnection+":6000"))
		return err == nil && e.total(`bricks_dropped_packets_total\{reason="no_backend"\}`) > 0
	})
	e.listen("198.18.2.2")
	open(1)
	if backend, err := e.ask(e.subscribers[0], 0, []byte("again")); backend != 2 {
		e.t.Errorf("it reached %d: %v", backend, err)
	}
	e.bricksctl("service", "delete", byConnection).ok()
	e.bricksctl("service", "delete", byConnection).fails("there is no service")
}
