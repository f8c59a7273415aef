package node

import (
	"cmp"
	"context"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/dataplane/link"
)

const notifyInterval = time.Second

// NotifySystemd tells systemd, if it started the node, that the node is ready. It
// then keeps its status line current and feeds its watchdog, until ctx ends.
func (n *Node) NotifySystemd(ctx context.Context) {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return
	}
	interval := notifyInterval
	if watchdog, _ := daemon.SdWatchdogEnabled(false); watchdog > 0 {
		interval = min(interval, watchdog/4)
	}
	if _, err := daemon.SdNotify(false, daemon.SdNotifyReady); err != nil {
		n.log.Warn().Err(err).Msg("systemd cannot be notified")
	}
	for more := true; more; more = pause.For(ctx, interval) {
		status, alive := n.pulse()
		message := "STATUS=" + status
		if alive {
			message += "\n" + daemon.SdNotifyWatchdog
		}
		_, _ = daemon.SdNotify(false, message) // the watchdog deals with a lasting failure
	}
}

// pulse finds a node dead only where a restart would help, and so not when it waits
// for its peers, its links or its disk.
func (n *Node) pulse() (status string, alive bool) {
	if !n.started.Load() {
		return "joining the cluster and loading its sessions", true
	}
	link.Ask(n.forwarder, link.GetStats{}) // never returns if a writer of the tables is stuck
	serving, trouble := n.fitness()
	if serving {
		return "serving", true
	}
	return "not serving: " + cmp.Or(trouble, "it is drained, catching up or handing over"), !n.forwarder.Health().Hangs
}
