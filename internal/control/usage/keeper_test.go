package usage

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

// These tests run the Keeper's own loop. Sleeps only advance synctest's simulated clock.

// start runs the Keeper until the test ends.
func (n *testNode) start() {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { n.Run(ctx) })
	n.t.Cleanup(func() {
		cancel()
		running.Wait()
	})
}

func TestTrafficIsSavedWithinTheUsageInterval(t *testing.T) {
	for _, interval := range []time.Duration{100 * time.Millisecond, time.Second, time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			n := newTestNode(t)
			n.store.Meta().Settings["usage.interval"] = interval.String()
			n.addSession(1)
			n.store.Inject(noFault, requestLost, answerLost) // the Keeper retries by itself
			n.start()
			for round := uint64(1); round <= 5; round++ {
				n.forwarder.forward(1, 100)
				time.Sleep(interval)
				synctest.Wait()
				n.expectSaved(1, round*100)
			}
		})
	}
}

func TestAnAlarmBringsAReportWithoutTraffic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, periodEnds := newTestNode(t), time.Now().Add(time.Minute).UnixMilli()
		n.addSession(1, &session.URR{Triggers: session.Periodic, Period: time.Minute.Milliseconds(), PeriodEnds: periodEnds})
		n.forwarder.Tell(link.SetAlarm{ID: 1, Alarm: session.Alarm{Activity: session.Never, At: periodEnds}})
		n.forwarder.forward(1, 100)
		n.start()

		time.Sleep(time.Minute - time.Millisecond)
		synctest.Wait()
		n.expectReports()
		time.Sleep(scanInterval)
		synctest.Wait()
		n.expectReports(report{session.Periodic, 100})
	})
}
