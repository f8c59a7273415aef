package ribpartition

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/bricks/bricks/ribpartition/internal/logstore"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// SalvageResult is the cluster's description and the records that Salvage could read.
type SalvageResult struct {
	Meta    *ribpb.Meta
	Records []Record
	// LostShards lists the shards (the raft groups that each store part of the records) of which no replica could be read.
	LostShards []int
}

// Salvage reads a cluster's records from the data directories of stopped nodes,
// for when too few are left to form a quorum. Of each shard it takes the replica
// whose log reaches furthest, including writes that were never acknowledged.
//
// It calls warn for each replica that it cannot read.
func Salvage(dirs []string, warn func(error)) (*SalvageResult, error) {
	for _, dir := range dirs {
		if _, err := readIdentity(dir); err != nil {
			return nil, fmt.Errorf("%s is not a node's data directory: %w", dir, err)
		}
	}
	metas := salvageGroup(dirs, metaGroup, warn, func() *metaMachine { return &metaMachine{} })
	if len(metas) == 0 || metas[0].current.Load() == nil {
		return nil, errors.New("none of the directories describes a cluster")
	}
	meta := metas[0].current.Load()
	for _, other := range metas {
		if other := other.current.Load(); other != nil && other.ClusterId != meta.ClusterId {
			return nil, errors.New("the directories belong to different clusters")
		}
	}
	result := &SalvageResult{Meta: meta}
	for shard := range meta.Shards {
		replicas := salvageGroup(dirs, shard, warn, func() *replica { return &replica{state: newState(shard, len(meta.Shards))} })
		if len(replicas) == 0 {
			result.LostShards = append(result.LostShards, shard)
		} else {
			for record := range replicas[0].state.records.All() {
				result.Records = append(result.Records, slices.Clone(record))
			}
		}
	}
	return result, nil
}

// salvageGroup replays each readable replica of a raft group into a state machine made by empty.
// The state machine whose log reaches furthest comes first in the result.
func salvageGroup[M machine](dirs []string, group int, warn func(error), empty func() M) (machines []M) {
	var bestTerm, bestIndex uint64
	for _, dir := range dirs {
		if _, err := os.Stat(groupDir(dir, group)); err != nil {
			continue
		}
		s, err := logstore.Open(groupDir(dir, group), warn)
		if err != nil {
			warn(err)
			continue
		}
		m := empty()
		replay := &fsm{machine: m, fail: warn}
		term, index, err := s.Replay(replay)
		closeErr := s.Close()
		err = errors.Join(err, closeErr)
		if err != nil {
			warn(err)
		}
		if err != nil || replay.broken.Load() || index == 0 {
			continue
		}
		machines = append(machines, m)
		if cmp.Or(cmp.Compare(term, bestTerm), cmp.Compare(index, bestIndex)) > 0 {
			bestTerm, bestIndex = term, index
			machines[0], machines[len(machines)-1] = m, machines[0]
		}
	}
	return machines
}
