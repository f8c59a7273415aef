package node

import (
	"context"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/dataplane/link"
)

// The forwarder decides which nodes serve (take traffic), from the heartbeats on the interconnect.
// This file gives the forwarder the control plane's part of those heartbeats, and follows the forwarder's decisions.

const (
	// watchInterval is how often the control plane reads the forwarder's view of the cluster.
	watchInterval = 20 * time.Millisecond
	// servingHoldTime is how long the control plane still counts a node as serving after the forwarder has stopped
	// counting it. The delay keeps a false alarm from moving the PFCP address, and from showing in the API as a change
	// of a session's node. maxHolderPause in package pfcp relies on the delay.
	servingHoldTime = 200 * time.Millisecond
)

// servingNodes returns the nodes that serve now, or did within the last servingHoldTime.
func (n *Node) servingNodes() failover.NodeSet {
	return n.forwarder.Health().Uses | failover.NodeSet(n.recentlyServing.Load())
}

// servingState reports whether this node takes traffic, and describes any trouble that keeps the node from doing so.
// Being drained, catching up and handing over are not trouble.
func (n *Node) servingState() (serving bool, trouble string) {
	switch health := n.forwarder.Health(); {
	case health.Trouble != "":
		return false, health.Trouble
	case health.Alone:
		return false, "it reaches no other node over the interconnect"
	case health.Behind:
		return false, "it is missing updates from the control network"
	default:
		return health.Uses.Has(n.rib.Self()), ""
	}
}

// publishCondition tells the forwarder whether the node is ready for traffic, for its heartbeats.
// It must be called after every change of the session store's condition (RIB.Condition), the services'
// readiness or handingOver.
func (n *Node) publishCondition() {
	if !n.started.Load() {
		return
	}
	n.conditionMutex.Lock()
	defer n.conditionMutex.Unlock()
	condition := n.rib.Condition()
	if !n.services.Ready() {
		condition.CaughtUp, condition.Slots = false, failover.SlotSet{}
	}
	condition.Withdrawn = condition.Withdrawn || n.handingOver.Load()
	n.forwarder.Tell(link.SetCondition{Condition: condition})
}

// watchForwarding polls the forwarder's view until ctx ends, and keeps recentlyServing, the gRPC health status and
// the failover log up to date. It also logs each change, since the forwarder itself must not log.
// It returns ErrRemoved once the node is no longer a member of the cluster.
func (n *Node) watchForwarding(ctx context.Context) error {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	var previous failover.View
	var history [servingHoldTime / watchInterval]failover.NodeSet // a ring of the serving nodes at the latest ticks
	for tick := 0; ; tick++ {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		meta, view := n.rib.Meta(), n.forwarder.Health().View
		if meta.Member(n.rib.Self()).GetName() != n.config.Name {
			return ErrRemoved
		}
		history[tick%len(history)] = view.Uses
		var recent failover.NodeSet
		for _, nodes := range history {
			recent |= nodes
		}
		n.recentlyServing.Store(uint64(recent))
		if view.Uses != previous.Uses || view.Claims != previous.Claims {
			serving, trouble := n.servingState()
			n.log.Info().Bool("serving", serving).Str("trouble", trouble).Strs("nodes", meta.Names(view.Uses)).
				Strs("answering_for", meta.Names(view.Claims)).Msg("forwarding changed")
			n.setHealthStatus(serving)
			n.recordFailovers(&previous, &view, trouble)
		}
		previous = view
	}
}
