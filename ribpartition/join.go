package ribpartition

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const helloTimeout = 500 * time.Millisecond

// Join finds the cluster, or bootstraps it if every configured member is up and new. It returns the cluster's
// description, Meta, which the meta group (the raft group of all nodes) keeps. It keeps trying until ctx ends;
// Waiting says why it has not succeeded.
func (r *RIB) Join(ctx context.Context) (*ribpb.Meta, error) {
	for {
		meta, err := r.tryJoin(ctx)
		if err == nil {
			r.self = meta.Named(r.config.Name).Node()
			r.installMeta(meta)
			r.waitReason.Store(nil)
			return meta, nil
		}
		last := r.waitReason.Swap(new(err.Error()))
		if (last == nil || *last != err.Error()) && ctx.Err() == nil {
			r.log.Info().Str("reason", err.Error()).Msg("waiting to join the cluster")
		}
		if !pause.For(ctx, 2*retryInterval) {
			return nil, fmt.Errorf("join the cluster: %w", errors.Join(context.Cause(ctx), err))
		}
	}
}

// Waiting says why Join has not returned yet.
func (r *RIB) Waiting() string {
	if reason := r.waitReason.Load(); reason != nil {
		return *reason
	}
	return "looking for the other nodes"
}

// tryJoin makes one attempt to register this node in Meta, after bootstrapping the cluster if that is due.
func (r *RIB) tryJoin(ctx context.Context) (*ribpb.Meta, error) {
	fault := r.Fault()
	bootstrapErr := r.bootstrapIfNew(ctx)
	if err := cmp.Or(fault, bootstrapErr); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	return r.ChangeMeta(ctx, r.registerSelf)
}

// bootstrapIfNew bootstraps the meta group if this node is the first configured member. Every member
// must confirm that there is no cluster yet, so that a node with a wiped disk cannot start a second cluster.
func (r *RIB) bootstrapIfNew(ctx context.Context) error {
	if r.hello().Founded {
		return nil
	}
	var founders, absent []string
	for i, hello := range r.helloAll(ctx) {
		switch seed := r.config.Members[i]; {
		case hello.GetFounded():
			return nil
		case hello == nil:
			absent = append(absent, seed.Name+" at "+seed.Address)
		case hello.Name != seed.Name:
			return fmt.Errorf("the node at %s calls itself %q, not %q", seed.Address, hello.Name, seed.Name)
		default:
			founders = append(founders, hello.Incarnation+"@"+seed.Address)
		}
	}
	switch first := r.config.Members[0].Name; {
	case len(absent) > 0:
		return fmt.Errorf("a new cluster needs all its members; no answer from %s", strings.Join(absent, ", "))
	case first != r.config.Name:
		return fmt.Errorf("%s has yet to found the cluster", first)
	}
	bootstrapErr := r.metaGroup.bootstrap(founders)
	campaignErr := r.metaGroup.campaign()
	return cmp.Or(bootstrapErr, campaignErr)
}

// hello returns this node's answer to the Hello call: who it is, and what it knows of the meta group.
func (r *RIB) hello() *ribpb.HelloResponse {
	leader, _ := r.metaGroup.raft.LeaderWithID()
	if r.Fault() != nil {
		leader = ""
	}
	return &ribpb.HelloResponse{
		Name: r.config.Name, Incarnation: r.identity.Incarnation, Founded: r.metaGroup.raft.LastIndex() > 0, MetaLeader: string(leader),
	}
}

// helloAll calls Hello on each configured member, and returns their answers in order, with nil for no answer.
func (r *RIB) helloAll(ctx context.Context) []*ribpb.HelloResponse {
	ctx, cancel := context.WithTimeout(ctx, helloTimeout)
	defer cancel()
	answers := make([]*ribpb.HelloResponse, len(r.config.Members))
	var calls sync.WaitGroup
	for i, seed := range r.config.Members {
		calls.Go(func() {
			answers[i], _ = ribpb.NewPeerClient(r.peers.Get("@"+seed.Address)).Hello(ctx, &ribpb.HelloRequest{})
		})
	}
	calls.Wait()
	return answers
}

// create commits the first Meta, from this node's configuration.
func (m *metaMachine) create(ctx context.Context) error {
	config := m.rib.config
	const clusterIDSize, hashSeedSize = 4, 32
	meta := &ribpb.Meta{Version: 1, Seed: make([]byte, clusterIDSize+hashSeedSize), Settings: config.Settings}
	rand.Read(meta.Seed)
	meta.ClusterId = binary.BigEndian.Uint32(meta.Seed) // the first four random bytes
	meta.Seed = meta.Seed[clusterIDSize:]
	meta.CreatedAt = time.Now().Unix()
	policy, servers := config.Policy(meta.Settings), m.servers()
	for index, seed := range config.Members {
		i := slices.IndexFunc(servers, func(s raft.Server) bool { return strings.HasSuffix(string(s.Address), "@"+seed.Address) })
		if i < 0 {
			return fmt.Errorf("member %s is not in the founding node's configuration", seed.Name)
		}
		meta.Members = append(
			meta.Members,
			&ribpb.Member{Index: uint32(index), Name: seed.Name, Address: seed.Address, Incarnation: string(servers[i].ID)},
		)
		if err := addSlots(meta, failover.Node(index), policy.SlotsPerNode); err != nil {
			return err
		}
	}
	for i, slot := range meta.Slots {
		slot.Holders, slot.Open = wantedHolders(meta, i, policy), true
	}
	for _, placement := range failover.PlaceShards(slices.Repeat([]failover.Placement{{Leader: failover.Nobody}}, policy.Shards), meta.Joined()) {
		shard := &ribpb.Shard{Replicas: uint64(placement.Replicas), Leader: uint32(placement.Leader)}
		for node := range placement.Replicas.All() {
			shard.Founders = append(shard.Founders, raftAddress(meta.Member(node)))
		}
		meta.Shards = append(meta.Shards, shard)
	}
	_, err := m.commit(ctx, meta)
	return err
}

// registerSelf edits meta to record this node's incarnation (the ID of its data directory)
// and profile (its region and addresses). A member that joins for the first time also gets its slots.
func (r *RIB) registerSelf(meta *ribpb.Meta) error {
	name, address := r.config.Name, r.address
	member := meta.Named(name)
	switch {
	case member == nil:
		return fmt.Errorf("%s is no member: run `bricksctl node add %[1]s --address %s`", name, address)
	case member.Address != address:
		return fmt.Errorf("the cluster has %s at %s: run `bricksctl node replace %[1]s --address %[3]s`", name, member.Address, address)
	}
	if err := checkProfile(meta, member, r.config.Profile); err != nil {
		return err
	}
	if !member.Joined() {
		if err := addSlots(meta, member.Node(), r.config.Policy(meta.Settings).SlotsPerNode); err != nil {
			return err
		}
		member.Filling = true
	}
	member.Incarnation, member.Profile = r.identity.Incarnation, r.config.Profile
	return nil
}

// checkProfile fails if profile has another member's address, as when a configuration was copied and not adapted.
func checkProfile(meta *ribpb.Meta, member *ribpb.Member, profile *ribpb.Profile) error {
	addresses := func(p *ribpb.Profile) []string {
		return slices.Concat(p.GetAccessAddresses(), p.GetCoreAddresses(), p.GetInterconnectAddresses())
	}
	for _, other := range meta.Members {
		for _, address := range addresses(other.Profile) {
			if other != member && slices.Contains(addresses(profile), address) {
				return fmt.Errorf("address %s is %s's: give each node its own", address, other.Name)
			}
		}
	}
	return nil
}

// addSlots gives a member count more slots, the groups in which sessions fail over. The new slots take no sessions
// until their nodes are ready. addSlots first reuses the slots of members that have left.
func addSlots(meta *ribpb.Meta, home failover.Node, count int) error {
	for range count {
		i := slices.IndexFunc(meta.Slots, func(s *ribpb.Slot) bool { return failover.Node(s.Home) == failover.Nobody })
		if i < 0 {
			i = len(meta.Slots)
			meta.Slots = append(meta.Slots, &ribpb.Slot{})
		}
		meta.Slots[i].Home = uint32(home)
	}
	if len(meta.Slots) > failover.MaxSlots {
		return fmt.Errorf("that would make %d slots, and the limit is %d", len(meta.Slots), failover.MaxSlots)
	}
	return nil
}
