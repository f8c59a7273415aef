package ribpartition

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Verify compares every shard (a part of the stored sessions) with every node's FIB and global partition table. It also
// checks the claims: where a record's lookup key hashes to another shard, that shard must name the record as the key's
// owner. Verify may run beside writes, which it delays.
func (r *RIB) Verify(ctx context.Context) (differences []string, err error) {
	for shard := range r.replicas {
		err := r.callLeader(ctx, shard, func(ctx context.Context, client ribpb.PeerClient) error {
			response, err := client.Audit(ctx, &ribpb.ShardRequest{Shard: uint32(shard)})
			differences = append(differences, response.GetDifferences()...)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	// Shards are listed one after another, so a write in between looks like a
	// difference. Only differences that last are real.
	lasting, err := r.compareClaims(ctx)
	for range 3 {
		if err != nil || len(lasting) == 0 {
			break
		}
		if !pause.For(ctx, foreignTimeout/4) {
			break
		}
		var again map[claimID]string
		again, err = r.compareClaims(ctx)
		maps.DeleteFunc(lasting, func(c claimID, difference string) bool { return again[c] != difference })
	}
	differences = append(differences, slices.Sorted(maps.Values(lasting))[:min(len(lasting), maxDifferences)]...)
	return differences, cmp.Or(err, ctx.Err())
}

// claimID names the claim of one record on one key.
type claimID struct {
	key keyhash.Hash
	id  uint64
}

// compareClaims lists every shard, and describes each claim that is missing, still provisional or left over.
func (r *RIB) compareClaims(ctx context.Context) (map[claimID]string, error) {
	wanted, have := map[claimID]owner{}, map[claimID]owner{}
	for shard := range r.replicas {
		records, claims, err := r.list(ctx, shard)
		if err != nil {
			return nil, err
		}
		for _, record := range records {
			for _, key := range record.Keys() {
				if key.Part(len(r.replicas)) != shard {
					wanted[claimID{key, record.ID()}] = owner{id: record.ID(), slot: record.Slot(), firm: true}
				}
			}
		}
		for _, claim := range claims {
			for _, key := range hashesIn(claim.Key) {
				have[claimID{key, claim.Id}] = owner{id: claim.Id, slot: uint8(claim.Slot), firm: claim.Firm}
			}
		}
	}
	differences := map[claimID]string{}
	for c := range have {
		if _, needed := wanted[c]; !needed {
			differences[c] = fmt.Sprintf(
				"shard %d keeps a key for session %016x, which does not have it",
				c.key.Part(len(r.replicas)),
				c.id,
			)
		}
	}
	for c, to := range wanted {
		if have[c] != to {
			differences[c] = fmt.Sprintf("shard %d has no settled claim on a key of session %016x", c.key.Part(len(r.replicas)), c.id)
		}
	}
	return differences, nil
}
