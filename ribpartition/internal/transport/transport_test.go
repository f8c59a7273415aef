package transport

import (
	"errors"
	"io"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
)

// startMux serves a Mux of incarnation "a" on a loopback port, and returns its HOST:PORT.
func startMux(t *testing.T) (*Mux, string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	m := NewMux(listener, DialTCP, "a")
	var serving sync.WaitGroup
	serving.Go(m.Serve)
	t.Cleanup(func() {
		_ = listener.Close()
		serving.Wait()
		m.CloseStreams(func(int) bool { return true })
	})
	return m, listener.Addr().String()
}

func TestOnlyAHeaderForAnOpenStreamAndThisIncarnationIsAccepted(t *testing.T) {
	m, address := startMux(t)
	m.Open(3, "")
	m.Open(GRPCStream, "")
	for header, want := range map[string]bool{
		"BRK\x01\x00\x03\x01a": true,
		"BRK\x01\xff\xff\x01a": true,
		"BRK\x01\xff\xff\x00":  true,
		"BRK\x01\xff\xff\x01b": false,
		"BRK\x01\x00\x03\x01b": false,
		"BRK\x01\x00\x03\x00":  false,
		"BRK\x01\x00\x04\x01a": false,
		"BRK\x02\x00\x03\x01a": false,
	} {
		conn, err := DialTCP(t.Context(), address)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := io.WriteString(conn, header); err != nil {
			t.Fatal(err)
		}
		if _, err := conn.Read(make([]byte, 1)); (err == nil) != want {
			t.Errorf("%q: want accepted %v, got error %v", header, want, err)
		}
		_ = conn.Close()
	}
}

func TestClosingAStreamClosesOnlyItsOwnConnections(t *testing.T) {
	server, address := startMux(t)
	client, _ := startMux(t)
	var dialed, accepted [2]net.Conn
	var streams [2]*Stream
	for id := range streams {
		streams[id] = server.Open(id, "")
		var err error
		dialed[id], err = client.Open(id, "").Dial(raft.ServerAddress("a@"+address), time.Minute)
		if err != nil {
			t.Fatal(err)
		}
		accepted[id], err = streams[id].Accept()
		if err != nil {
			t.Fatal(err)
		}
	}
	server.CloseStreams(func(id int) bool { return id == 0 })
	if _, err := streams[0].Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("accepting on the closed stream: %v", err)
	}
	if _, err := accepted[0].Write([]byte{7}); !errors.Is(err, net.ErrClosed) {
		t.Errorf("writing on the closed stream: %v", err)
	}
	if _, err := accepted[1].Write([]byte{7}); err != nil {
		t.Fatal(err)
	}
	var got [1]byte
	if _, err := dialed[1].Read(got[:]); err != nil || got[0] != 7 {
		t.Errorf("the open stream delivered %v: %v", got, err)
	}
}

func TestDialWaitsForTheStreamToOpen(t *testing.T) {
	server, address := startMux(t)
	client, _ := startMux(t)
	stream, target := client.Open(0, ""), raft.ServerAddress("a@"+address)
	if _, err := stream.Dial(target, 2*redialAfter); err == nil {
		t.Fatal("connected to a stream that is not open")
	}
	time.AfterFunc(2*redialAfter, func() { server.Open(0, "") })
	if _, err := stream.Dial(target, time.Minute); err != nil {
		t.Fatal(err)
	}
}

func TestThePoolKeepsAConnectionUntilItIsObsolete(t *testing.T) {
	m, address := startMux(t)
	server, listener := grpc.NewServer(ServerOptions()...), m.Open(GRPCStream, "")
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	pool := NewClientPool(m)
	defer pool.Close()

	kept, obsolete := pool.Get("a@"+address), pool.Get("b@"+address)
	pool.CloseIf(func(target string) bool { return target == "b@"+address })
	if pool.Get("a@"+address) != kept || obsolete.GetState() != connectivity.Shutdown {
		t.Error("the wrong connection was closed")
	}
	if _, err := grpc_health_v1.NewHealthClient(kept).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{}); err != nil {
		t.Error(err)
	}
}
