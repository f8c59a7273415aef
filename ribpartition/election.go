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

// Raft takes two to three election timeouts to replace a dead leader. The data
// plane knows within milliseconds, so a follower that has also missed the leader's
// last heartbeats stands early. A mistake costs an election, and nothing else.

const vigilInterval = 50 * time.Millisecond

// keepVigil runs for as long as the node does.
func (r *RIB) keepVigil(ctx context.Context, alive func() failover.NodeSet) {
	for pause.For(ctx, vigilInterval) {
		meta, living := r.Meta(), alive()
		if 2*living.Len() <= meta.Joined().Len() || meta.Joined()&^living == 0 || r.Fault() != nil {
			continue
		}
		r.succeed(r.metaGroup.group, meta, living)
		for shard := range r.replicas {
			if replica := r.replicas[shard].Load(); replica != nil {
				r.succeed(replica.group, meta, living)
			}
		}
	}
}

// succeed has the living voters take turns, so that they do not split the vote.
// A later one is needed if an earlier one's log was too short.
func (r *RIB) succeed(g *group, meta *ribpb.Meta, living failover.NodeSet) {
	isLiving := func(id raft.ServerID) bool {
		return meta.Where(func(m *ribpb.Member) bool { return m.Incarnation == string(id) })&living != 0
	}
	contact := g.raft.LastContact()
	if _, leader := g.raft.LeaderWithID(); leader != "" {
		g.lastLeader = leader
	}
	if g.raft.State() != raft.Follower || g.lastLeader == "" || isLiving(g.lastLeader) || contact.Equal(g.stoodAfter) {
		return
	}
	voters := slices.DeleteFunc(slices.Clone(g.servers()), func(s raft.Server) bool {
		return s.Suffrage != raft.Voter || !isLiving(s.ID)
	})
	turn := slices.IndexFunc(voters, func(s raft.Server) bool { return s.ID == raft.ServerID(r.identity.Incarnation) })
	// A leader's heartbeats are up to a fifth of the timeout apart. One that is only
	// silent gets the whole timeout: it may be overloaded, and elections would add to that.
	patience := r.config.ElectionTimeout
	if r.refuses(meta, g.lastLeader) {
		patience = patience * 3 / 10
	}
	if turn < 0 || time.Since(contact) < patience+time.Duration(turn)*r.config.ElectionTimeout/5 {
		return
	}
	g.stoodAfter = contact
	// This is the request by which a leader hands over. It also makes the others vote while they still know a leader.
	request := &raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}}
	if err := g.transport.TimeoutNow(voters[turn].ID, voters[turn].Address, request, &raft.TimeoutNowResponse{}); err != nil {
		g.log.Debug().Err(err).Msg("cannot stand for election early")
	}
}

// refuses reports whether connecting to a node has failed, as it does at once when its process has died.
func (r *RIB) refuses(meta *ribpb.Meta, id raft.ServerID) bool {
	for _, member := range meta.Members {
		if member.Incarnation == string(id) {
			connection := r.connection(raftAddress(member))
			connection.Connect()
			return connection.GetState() == connectivity.TransientFailure
		}
	}
	return false
}
