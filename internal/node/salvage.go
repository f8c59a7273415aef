package node

import (
	"fmt"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/backup"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/ribpartition"
)

// Salvage writes a backup from the data directories of stopped nodes. If some
// shard is in none of them, it writes the rest and returns an error. As in any
// backup, the sessions of SMFs are left out.
func Salvage(path string, dirs []string, warn func(error)) (count int, err error) {
	wreck, err := ribpartition.Salvage(dirs, warn)
	if err != nil {
		return 0, err
	}
	directory := sessions.NewDirectory(wreck.Meta, 0)
	cluster := &api.Status{Settings: wreck.Meta.Settings, Services: service.Of(wreck.Meta).Services}
	count, err = backup.WriteFile(path, cluster, func(visit func(*api.Session) error) error {
		for _, record := range wreck.Records {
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
	if err == nil && len(wreck.LostShards) > 0 {
		err = fmt.Errorf(
			"the backup lacks the sessions of shards %v, of %d: add the directory of another node",
			wreck.LostShards,
			len(wreck.Meta.Shards),
		)
	}
	return count, err
}
