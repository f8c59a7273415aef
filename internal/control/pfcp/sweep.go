package pfcp

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

// A sweep deletes the sessions of the PFCP associations that have ended. The association table counts the associations
// that have ended, and those that have been swept, so any node can finish a sweep that another began.

const (
	// sweepPollInterval is how often a node checks whether a sweep is due.
	sweepPollInterval = 50 * time.Millisecond
	// sweepWaitTimeout is how long a response waits for the sweep that its request has caused.
	sweepWaitTimeout = time.Second
)

// waitForSweep waits, for up to sweepWaitTimeout, until every association that had ended as of table has been swept.
func (s *Server) waitForSweep(ctx context.Context, table *session.AssociationTable) {
	ctx, cancel := context.WithTimeout(ctx, sweepWaitTimeout)
	defer cancel()
	waitUntil(ctx, func() bool { return s.state().associations.Swept >= table.Ended })
}

// sweepSessions runs a sweep whenever one is due and this node should hold the PFCP address.
func (s *Server) sweepSessions(ctx context.Context) {
	for pause.For(ctx, sweepPollInterval) {
		cluster := s.state()
		if cluster.associations.Swept >= cluster.associations.Ended || s.wantedHolder() != s.RIB.Self() {
			continue
		}
		if err := s.sweepAllShards(ctx, cluster); err != nil && ctx.Err() == nil {
			s.sampledLog.Warn().Err(err).Msg("deleting the sessions of an ended association was interrupted")
		}
	}
}

// sweepAllShards sweeps the associations that had ended as of cluster, and records that in the association table.
func (s *Server) sweepAllShards(ctx context.Context, cluster *clusterState) error {
	for shard := range cluster.meta.Shards {
		if err := s.sweepShard(ctx, cluster, shard); err != nil {
			return err
		}
	}
	return withRequestTimeout(ctx, func(ctx context.Context) error {
		_, err := s.Sessions.ChangeAssociations(ctx, func(table *session.AssociationTable) error {
			table.Swept = max(table.Swept, cluster.associations.Ended)
			return nil
		})
		return err
	})
}

// sweepShard deletes the sessions of ended associations from one shard (raft group) of the RIB, the session store.
func (s *Server) sweepShard(ctx context.Context, cluster *clusterState, shard int) error {
	var records []ribpartition.Record
	err := withRequestTimeout(ctx, func(ctx context.Context) (err error) {
		records, err = s.RIB.ListShard(ctx, shard)
		return err
	})
	if err != nil {
		return err
	}
	var deletes []ribpartition.Write
	for _, record := range records {
		if rules, err := sessions.Rules(record); err == nil && rules.Pfcp != nil && cluster.hasEnded(rules.Pfcp.Association) {
			deletes = append(deletes, ribpartition.Write{Request: rand.Uint64(), ID: record.ID()})
		}
	}
	for chunk := range slices.Chunk(deletes, api.MaxBatch) {
		if err := s.writeAll(ctx, chunk); err != nil {
			return err
		}
	}
	return nil
}

// writeAll carries out a batch of writes, and returns the first error.
func (s *Server) writeAll(ctx context.Context, writes []ribpartition.Write) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	for _, result := range s.RIB.Write(ctx, writes) {
		if result.Err != nil {
			return result.Err
		}
	}
	return nil
}
