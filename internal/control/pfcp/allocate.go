package pfcp

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// allocator chooses the F-TEIDs (TS 29.244, 5.5) and UE addresses (5.21) that the SMF left to the UPF, for one attempt
// at a request. It reserves nothing: if another session has a chosen TEID or address (a key), the write fails and
// the request is tried again.
type allocator struct {
	rib     keyIndex
	hasher  *keyhash.Hasher
	cursors *poolCursors
	// shard is the raft group that stores the session, one of shardCount in the RIB (the session store). Keys in that
	// shard are preferred, because a write within one shard takes only one raft log entry.
	shard, shardCount int
	// isRetry makes the allocator ask the RIB which addresses are free. A first attempt saves that read.
	isRetry bool
}

// keyIndex is the part of the RIB that says which keys belong to some session.
type keyIndex interface {
	Taken(ctx context.Context, keys []keyhash.Hash) (map[keyhash.Hash]bool, error)
}

// allocation is what an allocator has chosen.
type allocation struct {
	keys        []keyhash.Key // the keys of the new TEIDs and addresses; another attempt can replace any that is taken
	responseIEs []*ie.IE      // the Created PDR and Updated PDR IEs that tell the SMF (TS 29.244, 7.5.3.2)
}

// newAllocator returns an allocator for a session in a shard. attempt counts from 0.
func (s *Server) newAllocator(cluster *clusterState, shard, attempt int) allocator {
	return allocator{
		rib: s.RIB, hasher: s.Sessions.Hasher(), cursors: &s.poolCursors,
		shard: shard, shardCount: len(cluster.meta.Shards), isRetry: attempt > 0,
	}
}

// allocate puts a TEID or UE addresses into each PDR that asked for them, and releases the TEIDs and addresses
// that no PDR uses any more.
func (a allocator) allocate(ctx context.Context, e *edit) (result allocation, err error) {
	var ueAddresses [2]netip.Addr // by inet.Family; all PDRs get the same
	for _, choose := range e.chooseRequests {
		children := []*ie.IE{ie.NewPDRID(uint16(choose.pdr.Id))}
		if choose.wantsFTEID() {
			a.allocateTEID(e.session.Pfcp, choose, &result)
			children = append(children, newFTEID(choose.pdr.Teid, choose.fteidAddresses...))
		}
		for family, wanted := range choose.ueFamilies {
			if !wanted {
				continue
			}
			if !ueAddresses[family].IsValid() {
				ueAddresses[family], err = a.allocateUEAddress(ctx, e, inet.Family(family), &result)
				if err != nil {
					return result, err
				}
			}
			choose.pdr.Ue = append(choose.pdr.Ue, ueAddresses[family].AsSlice())
		}
		if choose.wantsUEAddress() {
			children = append(children, newUEIPAddress(choose, ueAddresses))
		}
		ieType := ie.UpdatedPDR
		if choose.isNew {
			ieType = ie.CreatedPDR
		}
		result.responseIEs = append(result.responseIEs, newGroupedIE(ieType, children...))
	}
	releaseUnused(e.session)
	return result, nil
}

// allocateTEID gives choose.pdr the TEID that its CHOOSE ID already has, or else a random one if the PDR has none.
// The session remembers a CHOOSE ID for the life of its tunnel, because later QoS flows join the tunnel by that ID.
func (a allocator) allocateTEID(state *session.PFCPState, choose chooseRequest, result *allocation) {
	if choose.chooseID != nil {
		if earlier := session.ByID(state.ChosenTeids, *choose.chooseID); earlier != nil {
			choose.pdr.Teid = earlier.Teid
			return
		}
	}
	for choose.pdr.Teid == 0 {
		teid := rand.Uint32()
		if key := session.TunnelKey(teid); a.hasher.Sum(key).Part(a.shardCount) == a.shard && !slices.Contains(result.keys, key) {
			choose.pdr.Teid = teid
			result.keys = append(result.keys, key)
		}
	}
	if choose.chooseID != nil {
		state.ChosenTeids = append(state.ChosenTeids, &session.ChosenTEID{Id: *choose.chooseID, Teid: choose.pdr.Teid})
	}
}

// allocateUEAddress returns the address of a family that the UE has, or had before the edit.
// If there is none, it leases one from the pools of the session's network instance.
func (a allocator) allocateUEAddress(ctx context.Context, e *edit, family inet.Family, result *allocation) (netip.Addr, error) {
	for _, address := range slices.Concat(e.session.UEs(), e.previousUEs) {
		if inet.AddrFrom(address).Family() == family {
			return address, nil
		}
	}
	state := e.session.Pfcp
	pool := e.cluster.poolFor(state.Instance, family)
	address, err := a.nextAddress(ctx, pool)
	if err != nil {
		return address, err
	}
	state.Leases = append(state.Leases, &session.Lease{Ue: address.AsSlice(), Instance: uint32(pool.vlan)})
	result.keys = append(result.keys, pool.keyOf(inet.AddrFrom(address)))
	return address, nil
}

// releaseUnused drops the CHOOSE IDs and the address leases that none of a session's PDRs uses.
func releaseUnused(rules *session.Session) {
	state := rules.Pfcp
	state.ChosenTeids = slices.DeleteFunc(state.ChosenTeids, func(chosen *session.ChosenTEID) bool {
		return !slices.ContainsFunc(rules.Pdrs, func(pdr *session.PDR) bool { return pdr.Teid == chosen.Teid })
	})
	state.Leases = slices.DeleteFunc(state.Leases, func(lease *session.Lease) bool {
		return !slices.Contains(rules.UEs(), inetAddress(lease.Ue).Netip())
	})
}

// newUEIPAddress returns a UE IP Address IE (TS 29.244, 8.2.62) with the addresses of the families that a PDR asked for.
func newUEIPAddress(choose chooseRequest, addresses [2]netip.Addr) *ie.IE {
	payload := []byte{bitIf(choose.pdr.Source == session.Interface_INTERFACE_CORE, ueDestination)}
	for family, flag := range [...]uint8{inet.V4: ueV4, inet.V6: ueV6} {
		if choose.ueFamilies[family] {
			payload[0] |= flag
			payload = append(payload, addresses[family].AsSlice()...)
		}
	}
	return ie.New(ie.UEIPAddress, payload)
}
