package node

import (
	"fmt"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/cli/backup"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/ribpartition"
)

// Salvage writes a backup file at path from the data directories of stopped nodes, and returns how many sessions the
// backup holds. Salvage is for a cluster that has lost its quorum for good. warn is told of each part that is skipped.
//
// If some shard (one part of the stored sessions) is in none of the directories, Salvage writes the rest and returns an
// error. As in any backup, PFCP sessions are left out.
func Salvage(path string, dirs []string, warn func(error)) (count int, err error) {
	salvaged, err := ribpartition.Salvage(dirs, warn)
	if err != nil {
		return 0, err
	}
	const noServingNodes failover.NodeSet = 0 // so each session is shown with the nodes that were stored for it
	directory := sessions.NewDirectory(salvaged.Meta, noServingNodes)
	cluster := &api.Status{Settings: salvaged.Meta.Settings, Services: service.Of(salvaged.Meta).Services}
	count, err = backup.WriteFile(path, cluster, func(visit func(*api.Session) error) error {
		for _, record := range salvaged.Records {
			session, err := directory.Session(record)
			if err == nil && session.Pfcp == nil {
				err = visit(session)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && len(salvaged.LostShards) > 0 {
		err = fmt.Errorf("the backup lacks the sessions of shards %v, of %d: add the directory of another node",
			salvaged.LostShards, len(salvaged.Meta.Shards))
	}
	return count, err
}
