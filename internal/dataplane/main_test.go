package dataplane

import (
	"context"
	"errors"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The other tests poll the workers themselves. This one checks that Run does so, and leaves no goroutine behind.
func TestRunCarriesOutOrdersUntilItsContextEnds(t *testing.T) {
	tc := newTestCluster(t, func(tc *testCluster) { tc.config.Interval, tc.config.Timeout = 5*time.Millisecond, 25*time.Millisecond })
	n := tc.nodes[0]
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	n.devices[port.Access].Wire = func(frames []port.Packet) {
		for _, frame := range frames {
			if ethernet, _ := inet.ParseEthernet(frame.Bytes()); ethernet.Type == inet.EtherTypeIPv4 {
				stop() // only the Echo Request is IPv4
			}
		}
	}
	tc.check(n.Order(ctx, link.SendEcho{Peer: inet.AddrFrom(ip(ran4))}))
	tc.check(n.Run(ctx))
	if !errors.Is(ctx.Err(), context.Canceled) {
		t.Error("no Echo Request was sent")
	}
}
