package pfcp

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/inet"
)

// poolOf returns a pool in the default network.
func poolOf(prefixes ...string) (pool addressPool) {
	for _, prefix := range prefixes {
		pool.prefixes = append(pool.prefixes, netip.MustParsePrefix(prefix))
	}
	return pool
}

func TestWhichPoolANetworkInstanceUses(t *testing.T) {
	cluster := newTestCluster() // in which corp has VLAN 5
	cluster.PFCP.Pools = []settings.Pool{
		{Prefix: netip.MustParsePrefix("100.64.0.0/24")},
		{Prefix: netip.MustParsePrefix("2001:db8::/48")},
		{Prefix: netip.MustParsePrefix("100.65.0.0/24")},
		{Prefix: netip.MustParsePrefix("10.1.0.0/24"), Instance: "ims"},
		{Prefix: netip.MustParsePrefix("10.2.0.0/24"), Instance: "corp"},
	}
	for _, test := range []struct {
		instance string
		family   inet.Family
		want     addressPool
		wantVLAN uint16
	}{
		{"internet", inet.V4, poolOf("100.64.0.0/24", "100.65.0.0/24"), 0},
		{"ims", inet.V4, poolOf("10.1.0.0/24"), 0},
		{"ims", inet.V6, poolOf("2001:db8::/48"), 0},
		{"corp", inet.V4, poolOf("10.2.0.0/24"), 5},
		{"corp", inet.V6, poolOf(), 5},
	} {
		if got := cluster.poolFor(
			test.instance,
			test.family,
		); !slices.Equal(got.prefixes, test.want.prefixes) ||
			got.vlan != test.wantVLAN {
			t.Errorf("%s gets %v on VLAN %d, want %v on VLAN %d", test.instance, got.prefixes, got.vlan, test.want.prefixes, test.wantVLAN)
		}
	}
}

func TestTheAddressesOfAPool(t *testing.T) {
	for _, test := range []struct {
		pool        addressPool
		size        uint64
		first, last string
	}{
		{poolOf("10.0.0.0/24"), 254, "10.0.0.1", "10.0.0.254"},
		{poolOf("10.0.0.0/31"), 2, "10.0.0.0", "10.0.0.1"},
		{poolOf("10.0.0.7/32"), 1, "10.0.0.7", "10.0.0.7"},
		{poolOf("10.0.0.0/30", "10.9.0.0/29"), 8, "10.0.0.1", "10.9.0.6"},
		{poolOf("2001:db8::/60"), 16, "2001:db8::1", "2001:db8:0:f::1"},
		{poolOf("2001::/16"), 1 << 32, "2001::1", "2001:0:ffff:ffff::1"},
	} {
		pool := test.pool
		got := []string{pool.at(0).String(), pool.at(test.size - 1).String(), pool.at(test.size).String()}
		if want := []string{test.first, test.last, test.first}; pool.size() != test.size || !slices.Equal(got, want) {
			t.Errorf(
				"%v has %d addresses; the first, the last and the next are %v, want %d and %v",
				pool.prefixes,
				pool.size(),
				got,
				test.size,
				want,
			)
		}
	}
}

func TestAShardUsesAllItsAddressesBeforeReusingOne(t *testing.T) {
	a, pool := newTestAllocator(), poolOf("10.0.0.0/24")
	unused := map[netip.Addr]bool{}
	for position := range pool.size() {
		if address := pool.at(position); a.hasher.Sum(pool.keyOf(address)).Part(a.shardCount) == a.shard {
			unused[address.Netip()] = true
		}
	}
	if len(unused) == 0 {
		t.Fatal("the shard has no addresses")
	}
	for len(unused) > 0 {
		address, err := a.nextAddress(t.Context(), pool)
		if err != nil || !unused[address] {
			t.Fatalf("got %v (%v), while %d of the shard's addresses are unused", address, err, len(unused))
		}
		delete(unused, address)
	}
}

func TestARetryFindsTheLastFreeAddress(t *testing.T) {
	a, rib, pool := newTestAllocator(), fakeRIB{}, poolOf("10.0.0.0/21") // the pool takes several look-ups
	a.rib, a.isRetry = rib, true
	for position := range pool.size() {
		rib[a.hasher.Sum(pool.keyOf(pool.at(position)))] = true
	}
	for _, position := range []uint64{0, 700, 1400, pool.size() - 1} {
		free := pool.at(position)
		hash := a.hasher.Sum(pool.keyOf(free))
		delete(rib, hash)
		if got, err := a.nextAddress(t.Context(), pool); err != nil || got != free.Netip() {
			t.Errorf("got %v (%v), want %v", got, err, free)
		}
		rib[hash] = true
	}
	for name, pool := range map[string]addressPool{"a full pool": pool, "no pool": {}} {
		if _, err := a.nextAddress(t.Context(), pool); verdictOf(err) != withCause(79) {
			t.Errorf("%s: got %s, want cause 79", name, verdictOf(err))
		}
	}
}
