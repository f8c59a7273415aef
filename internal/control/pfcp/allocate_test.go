package pfcp

import (
	"bytes"
	"context"
	"net/netip"
	"slices"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// fakeRIB is the set of keys that other sessions have.
type fakeRIB map[keyhash.Hash]bool

func (r fakeRIB) Taken(context.Context, []keyhash.Hash) (map[keyhash.Hash]bool, error) { return r, nil }

// newTestAllocator returns an allocator for a first attempt, in shard 1 of 4.
func newTestAllocator() allocator {
	return allocator{rib: fakeRIB{}, hasher: new(keyhash.New(nil)), cursors: &poolCursors{}, shard: 1, shardCount: 4}
}

// modifyAndAllocate applies a request to a session and allocates what it asks for. Each pool has room for one UE.
func modifyAndAllocate(t *testing.T, rules *session.Session, request ...*ie.IE) allocation {
	t.Helper()
	e := mustModify(t, rules, request...)
	e.cluster.PFCP.Pools = []settings.Pool{
		{Prefix: netip.MustParsePrefix("100.64.0.1/32")},
		{Prefix: netip.MustParsePrefix("2001:db8::/64")},
		{Prefix: netip.MustParsePrefix("10.0.0.1/32"), Instance: "corp"},
	}
	result, err := newTestAllocator().allocate(t.Context(), e)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func checkResponseIEs(t *testing.T, result allocation, want ...*ie.IE) {
	t.Helper()
	if got, want := encodeIEs(result.responseIEs), encodeIEs(want); !bytes.Equal(got, want) {
		t.Errorf("the response has\n%x, want\n%x", got, want)
	}
}

func TestCHOOSE(t *testing.T) {
	// Both ask for either family, and the cluster has only IPv4.
	choose, chooseID5 := ie.NewFTEID(0x07, 0, nil, nil, 0), ie.NewFTEID(0x0f, 0, nil, nil, 5)
	created := func(id uint16, teid uint32) *ie.IE { return ie.NewCreatedPDR(ie.NewPDRID(id), localFTEID(teid)) }

	rules := establish(t)
	result := modifyAndAllocate(t, rules,
		createPDR(1, fromAccess, chooseID5), createPDR(2, fromAccess, choose), createPDR(3, fromAccess, chooseID5))
	shared, own := rules.Pdrs[0].Teid, rules.Pdrs[1].Teid
	if shared == 0 || own == 0 || shared == own || rules.Pdrs[2].Teid != shared {
		t.Fatalf("only PDRs 1 and 3 should share a TEID in %v", rules.Pdrs)
	}
	checkResponseIEs(t, result, created(1, shared), created(2, own), created(3, shared))
	if want := []keyhash.Key{session.TunnelKey(shared), session.TunnelKey(own)}; !slices.Equal(result.keys, want) {
		t.Errorf("the chosen keys are %v, want %v", result.keys, want)
	}
	for _, key := range result.keys {
		if a := newTestAllocator(); a.hasher.Sum(key).Part(a.shardCount) != a.shard {
			t.Errorf("%s is not in the session's shard", session.Describe(key))
		}
	}

	// A later QoS flow joins the tunnel by its CHOOSE ID, and an updated PDR keeps its TEID.
	result = modifyAndAllocate(
		t,
		rules,
		createPDR(4, fromAccess, chooseID5),
		ie.NewUpdatePDR(ie.NewPDRID(2), ie.NewPDI(fromAccess, choose)),
	)
	checkResponseIEs(t, result, created(4, shared), ie.NewUpdatedPDR(ie.NewPDRID(2), localFTEID(own)))

	modifyAndAllocate(t, rules, ie.NewRemovePDR(ie.NewPDRID(1)), ie.NewRemovePDR(ie.NewPDRID(3)), ie.NewRemovePDR(ie.NewPDRID(4)))
	if len(rules.Pfcp.ChosenTeids) != 0 {
		t.Errorf("the CHOOSE ID outlives its tunnel: %v", rules.Pfcp.ChosenTeids)
	}
}

func TestUEAddressAllocation(t *testing.T) {
	chooseV4, chooseBoth := ie.New(ie.UEIPAddress, []byte{0x10}), ie.New(ie.UEIPAddress, []byte{0x30})
	created := func(id uint16, flags uint8, v4, v6 string) *ie.IE {
		return ie.NewCreatedPDR(ie.NewPDRID(id), ie.NewUEIPAddress(flags, v4, v6, 0, 0))
	}
	smfAllocated := ies(createPDR(1, fromCore, ueIPv4("100.64.9.9")))
	for _, test := range []struct {
		name            string
		before, request []*ie.IE
		want            []*ie.IE
		wantLeases      int
	}{
		{
			"all PDRs get the same addresses", nil, ies(createPDR(1, fromCore, chooseBoth), createPDR(2, fromAccess, localFTEID(7), chooseV4)),
			ies(created(1, 0x07, "100.64.0.1", "2001:db8::1"), created(2, 0x02, "100.64.0.1", "")), 2,
		},
		{
			"a network instance has its own pool", nil, ies(createPDR(1, fromCore, ie.NewNetworkInstance("corp"), chooseV4)),
			ies(created(1, 0x06, "10.0.0.1", "")), 1,
		},
		{"a UE keeps its address", smfAllocated, ies(createPDR(2, fromCore, chooseV4)), ies(created(2, 0x06, "100.64.9.9", "")), 0},
		{
			"a UE keeps the address of a replaced PDR", smfAllocated, ies(ie.NewRemovePDR(ie.NewPDRID(1)), createPDR(2, fromCore, chooseV4)),
			ies(created(2, 0x06, "100.64.9.9", "")), 0,
		},
	} {
		t.Run(test.name, func(t *testing.T) {
			rules := establish(t, test.before...)
			result := modifyAndAllocate(t, rules, test.request...)
			checkResponseIEs(t, result, test.want...)
			if len(rules.Pfcp.Leases) != test.wantLeases || len(result.keys) != test.wantLeases {
				t.Errorf("the leases are %v and the keys %v, want %d of each", rules.Pfcp.Leases, result.keys, test.wantLeases)
			}
			for _, pdr := range slices.Clone(rules.Pdrs) {
				if len(pdr.Ue) == 0 {
					t.Errorf("PDR %d has no address", pdr.Id)
				}
				modifyAndAllocate(t, rules, ie.NewRemovePDR(ie.NewPDRID(uint16(pdr.Id))))
			}
			if len(rules.Pfcp.Leases) != 0 {
				t.Errorf("leases outlive their PDRs: %v", rules.Pfcp.Leases)
			}
		})
	}
}
