package ribpartition

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc/connectivity"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Raft takes two to three election timeouts to replace a dead leader. The forwarder's
// heartbeats show a dead node within milliseconds, so a follower that has also missed the
// leader's last raft heartbeats campaigns early. A mistake costs an election, and nothing else.

const leaderWatchInterval = 50 * time.Millisecond

// watchLeaders looks for dead leaders in all of this node's raft groups until ctx ends. It acts only while some
// member of the cluster is dead and a majority is alive.
func (r *RIB) watchLeaders(ctx context.Context, alive func() failover.NodeSet) {
	for pause.For(ctx, leaderWatchInterval) {
		meta, living := r.Meta(), alive()
		if 2*living.Len() <= meta.Joined().Len() || meta.Joined()&^living == 0 || r.Fault() != nil {
			continue
		}
		r.campaignIfLeaderDead(r.metaGroup.group, meta, living)
		for shard := range r.replicas {
			if replica := r.replicas[shard].Load(); replica != nil {
				r.campaignIfLeaderDead(replica.group, meta, living)
			}
		}
	}
}

// campaignIfLeaderDead starts an election in g if its leader is not alive and it is this node's turn. The live
// voters take turns, so that they do not split the vote. A later turn is needed if an earlier voter's log was too short.
func (r *RIB) campaignIfLeaderDead(g *group, meta *ribpb.Meta, alive failover.NodeSet) {
	isAlive := func(id raft.ServerID) bool {
		// A member's incarnation, the ID of its data directory, is its raft server ID.
		return meta.Where(func(m *ribpb.Member) bool { return m.Incarnation == string(id) })&alive != 0
	}
	contact := g.raft.LastContact()
	if _, leader := g.raft.LeaderWithID(); leader != "" {
		g.lastLeader = leader
	}
	if g.raft.State() != raft.Follower || g.lastLeader == "" || isAlive(g.lastLeader) || contact.Equal(g.contactAtElection) {
		return
	}
	voters := slices.DeleteFunc(slices.Clone(g.servers()), func(s raft.Server) bool {
		return s.Suffrage != raft.Voter || !isAlive(s.ID)
	})
	turn := slices.IndexFunc(voters, func(s raft.Server) bool { return s.ID == raft.ServerID(r.identity.Incarnation) })
	// A leader's heartbeats are up to a fifth of the timeout apart. A leader that is only
	// silent gets the whole timeout: it may be overloaded, and elections would add to that.
	timeout := r.config.ElectionTimeout
	if r.refusesConnections(meta, g.lastLeader) {
		timeout = timeout * 3 / 10 // one and a half of the longest gaps between heartbeats
	}
	if turn < 0 || time.Since(contact) < timeout+time.Duration(turn)*r.config.ElectionTimeout/5 {
		return
	}
	g.contactAtElection = contact
	// The node sends itself TimeoutNow, the request by which a leader transfers leadership.
	// The other voters then grant their votes even though they still know a leader.
	request := &raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}}
	if err := g.transport.TimeoutNow(voters[turn].ID, voters[turn].Address, request, &raft.TimeoutNowResponse{}); err != nil {
		g.log.Debug().Err(err).Msg("cannot stand for election early")
	}
}

// refusesConnections reports whether connecting to a node has failed, as it does at once when its process has died.
func (r *RIB) refusesConnections(meta *ribpb.Meta, id raft.ServerID) bool {
	for _, member := range meta.Members {
		if member.Incarnation == string(id) {
			connection := r.peers.Get(raftAddress(member))
			connection.Connect()
			return connection.GetState() == connectivity.TransientFailure
		}
	}
	return false
}
