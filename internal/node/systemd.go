package node

import (
	"cmp"
	"context"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/bricks/bricks/internal/base/pause"
)

// notifyInterval is the time between two notifications, unless a short watchdog timeout needs them more often.
const notifyInterval = time.Second

// NotifySystemd tells systemd, if it started the node, that the node is ready. Until ctx ends, it then
// updates the line that `systemctl status` shows, and sends the watchdog its keepalives. See sd_notify(3).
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
	for {
		status, alive := n.systemdStatus()
		message := "STATUS=" + status
		if alive {
			message += "\n" + daemon.SdNotifyWatchdog
		}
		_, _ = daemon.SdNotify(false, message) // the watchdog deals with a lasting failure
		if !pause.For(ctx, interval) {
			return
		}
	}
}

// systemdStatus returns the status line, and whether the watchdog should leave the node alone. A node counts as
// dead only if a restart would help, and so not while it waits for its peers, its links or its disk.
func (n *Node) systemdStatus() (status string, alive bool) {
	if !n.started.Load() {
		return "joining the cluster and loading its sessions", true
	}
	// If a writer of the forwarder's tables is stuck, this never returns, and the watchdog fires.
	n.Size()
	serving, trouble := n.servingState()
	if serving {
		return "serving", true
	}
	alive = !n.forwarder.Health().Hangs
	return "not serving: " + cmp.Or(trouble, "it is drained, catching up or handing over"), alive
}
