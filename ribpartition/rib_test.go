package ribpartition

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// runNode runs a cluster of one node and one shard in dir, for as long as use takes. It returns the node's address.
func runNode(t *testing.T, dir, address string, use func(context.Context, *RIB)) string {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	address = listener.Addr().String()
	r, err := Open(Config{
		Name: "n1", Dir: dir, Members: []Seed{{Name: "n1", Address: address}}, Listener: listener, Log: zerolog.Nop(),
		Policy: func(map[string]string) Policy { return Policy{Shards: 1, SlotsPerNode: 1, RepairAfter: time.Hour} },
	})
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		if err := r.Close(); err != nil {
			t.Error(err)
		}
	}()
	if _, err := r.Join(ctx); err != nil {
		t.Fatal(err)
	}
	table, _ := setsep.NewTable(1)
	err = r.Start(Node{
		Table: table, FIB: &mapFIB{touched: map[uint64]uint64{}},
		OnMeta: func(*ribpb.Meta) {}, Health: func() (bool, string) { return true, "" },
	})
	if err != nil {
		t.Fatal(err)
	}
	use(ctx, r)
	return address
}

func TestRecordsOutliveARestart(t *testing.T) {
	dir := t.TempDir()
	address := runNode(t, dir, "127.0.0.1:0", func(ctx context.Context, r *RIB) {
		write := func(id uint64) {
			outcome, err := r.WriteOne(ctx, Write{Request: id, ID: id, Record: put(id, id, 0, int(id)).Record})
			if err != nil || outcome.Code != OK {
				t.Fatalf("write %d: %+v, %v", id, outcome, err)
			}
		}
		write(1)
		r.Compact(ctx) // record 1 is in the snapshot, and record 2 only in the log
		write(2)
	})
	if found, err := Salvage([]string{dir}, func(err error) { t.Error(err) }); err != nil || len(found.Records) != 2 {
		t.Fatalf("salvaged %+v: %v", found, err)
	}
	runNode(t, dir, address, func(ctx context.Context, r *RIB) {
		for id := 1; id <= 2; id++ {
			if record, err := r.Find(ctx, keyOf(id)); err != nil || record == nil || record.ID() != uint64(id) {
				t.Errorf("key %d leads to %x: %v", id, record, err)
			}
		}
		if differences, err := r.Verify(ctx); err != nil || len(differences) > 0 {
			t.Errorf("the tables differ in %q: %v", differences, err)
		}
	})
}
