package neighbor

import (
	"slices"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/inet"
)

const someMAC = inet.MAC(0x02_00_00_00_00_01)

// host returns the nth address of 198.18.0.0/15.
func host(n int) inet.Addr { return inet.Addr4(198<<24 | 18<<16 + uint32(n)) }

func refresh(table *Table, now time.Duration) []inet.Addr {
	return table.Refresh(now, new([MaxRequests]inet.Addr))
}

func TestPacketsWaitInOrderForTheReply(t *testing.T) {
	var table Table
	e, packet := table.FindOrAdd(host(1)), []byte{0}
	for i, step := range []struct {
		now  time.Duration
		want Outcome
	}{{0, QueuedRequestDue}, {RetryInterval - 1, Queued}, {RetryInterval, QueuedRequestDue}} {
		packet[0] = byte(i) // the table must have copied the previous packet
		if got := table.Enqueue(e, packet, inet.EtherTypeIPv4, step.now); got != step.want {
			t.Errorf("packet %d: outcome %d, want %d", i, got, step.want)
		}
	}
	var order []byte
	for _, pending := range table.Learn(host(1), someMAC, time.Second) {
		order = append(order, pending.Content...)
	}
	if !slices.Equal(order, []byte{0, 1, 2}) || e.MAC() != someMAC {
		t.Errorf("packets %v, MAC %x", order, e.MAC())
	}
	if got := table.Enqueue(e, packet, inet.EtherTypeIPv4, time.Second); got != Resolved {
		t.Errorf("outcome %d after the reply", got)
	}
}

func TestUnsolicitedRepliesAddNoEntry(t *testing.T) {
	var table Table
	table.Learn(host(1), someMAC, 0)
	if mac := table.FindOrAdd(host(1)).MAC(); mac != 0 {
		t.Errorf("learned %x", mac)
	}
}

func TestPendingPacketsAreLimited(t *testing.T) {
	var table Table
	for n := range maxPending/MaxPendingPerEntry + 1 {
		queued, want := 0, min(MaxPendingPerEntry, maxPending-n*MaxPendingPerEntry)
		for range MaxPendingPerEntry + 1 {
			if outcome := table.Enqueue(table.FindOrAdd(host(n)), nil, inet.EtherTypeIPv4, 0); outcome != Refused {
				queued++
			}
		}
		if queued != want {
			t.Errorf("%d packets wait for neighbor %d, want %d", queued, n, want)
		}
	}
}

func TestASilentNeighborIsEvictedUnlessPinned(t *testing.T) {
	var table Table
	var cache Cache
	gateway, silent := table.Pin(host(1)), cache.FindOrAdd(&table, host(2))
	table.Learn(host(1), someMAC, 0)
	table.Enqueue(silent, nil, inet.EtherTypeIPv4, 0)
	var due []inet.Addr
	for round := range time.Duration(maxUnanswered + 1) {
		due = refresh(&table, refreshInterval+round*RetryInterval)
	}
	if !slices.Equal(due, []inet.Addr{host(1)}) || !table.IsSilent(gateway) || gateway.MAC() != someMAC {
		t.Errorf("requests for %v; the gateway's MAC is %x", due, gateway.MAC())
	}
	if table.Abandoned() != 1 || cache.FindOrAdd(&table, host(2)) == silent {
		t.Errorf("%d packets were abandoned, or the cache kept the evicted entry", table.Abandoned())
	}
	if outcome := table.Enqueue(silent, nil, inet.EtherTypeIPv4, 0); outcome != Refused {
		t.Errorf("outcome %d for an evicted entry", outcome)
	}
}

func TestRefreshLimitsItsRequests(t *testing.T) {
	var table Table
	for n := range MaxRequests + 1 {
		table.FindOrAdd(host(n))
	}
	for _, want := range []int{MaxRequests, 1, 0} {
		if got := len(refresh(&table, 0)); got != want {
			t.Errorf("%d requests, want %d", got, want)
		}
	}
}

func TestAFullTableEvictsOnlyUnresolvedEntries(t *testing.T) {
	var table Table
	for n := range maxEntries + 1 {
		if table.FindOrAdd(host(n)) == nil {
			t.Fatalf("unresolved entries keep neighbor %d out", n)
		}
	}
	for n := range maxEntries + 1 {
		table.Learn(host(n), someMAC, 0)
	}
	if table.FindOrAdd(host(maxEntries+1)) != nil || len(table.entries) != maxEntries {
		t.Errorf("a resolved entry was evicted, or the table has grown to %d", len(table.entries))
	}
	if table.Pin(host(maxEntries+1)) == nil {
		t.Error("a full table refuses a gateway")
	}
}

func TestRecheckFindsAFailureEarly(t *testing.T) {
	var table Table
	gateway := table.Pin(host(1))
	table.Learn(host(1), someMAC, 0)
	for round, want := range []bool{true, true, false} {
		if got := table.Recheck(gateway); got != want {
			t.Errorf("after %d unanswered requests: %v", round, got)
		}
		refresh(&table, time.Duration(round)*RetryInterval)
	}
}

func TestTheCacheTellsCollidingAddressesApart(t *testing.T) {
	var table Table
	var cache Cache
	cache.FindOrAdd(&table, host(1))
	table.Learn(host(1), someMAC, 0)
	if hit, miss := cache.MAC(host(1)), cache.MAC(host(1+len(cache))); hit != someMAC || miss != 0 {
		t.Errorf("got %x and %x", hit, miss)
	}
}
