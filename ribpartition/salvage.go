package ribpartition

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Wreck is what Salvage found.
type Wreck struct {
	Meta    *ribpb.Meta
	Records []Record
	// LostShards lists the shards of which no replica could be read.
	LostShards []int
}

// Salvage reads a cluster's records from the data directories of stopped nodes,
// for when too few are left to form a quorum. Of each shard it takes the replica
// whose log reaches furthest, with the writes that were never acknowledged.
//
// What it cannot read goes to warn.
func Salvage(dirs []string, warn func(error)) (*Wreck, error) {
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
	wreck := &Wreck{Meta: meta}
	for shard := range meta.Shards {
		replicas := salvageGroup(dirs, shard, warn, func() *replica { return &replica{state: newState(shard, len(meta.Shards))} })
		if len(replicas) == 0 {
			wreck.LostShards = append(wreck.LostShards, shard)
		} else {
			for record := range replicas[0].state.records.all() {
				wreck.Records = append(wreck.Records, slices.Clone(record))
			}
		}
	}
	return wreck, nil
}

// salvageGroup replays a group's replicas, and returns the furthest first.
func salvageGroup[M machine](dirs []string, group int, warn func(error), empty func() M) (machines []M) {
	var bestTerm, bestIndex uint64
	for _, dir := range dirs {
		if _, err := os.Stat(groupDir(dir, group)); err != nil {
			continue
		}
		s, err := openStorage(groupDir(dir, group), warn)
		if err != nil {
			warn(err)
			continue
		}
		m := empty()
		replay := &fsm{machine: m, fail: warn}
		term, index, err := s.replay(replay)
		if err = errors.Join(err, s.Close()); err != nil {
			warn(err)
		}
		if err != nil || replay.broken.Load() || index == 0 {
			continue
		}
		machines = append(machines, m)
		if cmp.Or(cmp.Compare(term, bestTerm), cmp.Compare(index, bestIndex)) > 0 {
			bestTerm, bestIndex, machines[0], machines[len(machines)-1] = term, index, m, machines[0]
		}
	}
	return machines
}
