package node

import (
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
)

// listings counts the ListSessions calls under way, since each holds a copy of a shard for as long
// as its client does not read. It counts by certificate, so that no reader can hold up a backup.
type listings struct {
	mutex    sync.Mutex
	bySerial map[string]int
}

func (l *listings) begin(serial string) error {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.bySerial[serial] == api.MaxListings {
		return status.Errorf(codes.ResourceExhausted, "a client may have %d listings under way; wait for one to end", api.MaxListings)
	}
	if l.bySerial == nil {
		l.bySerial = map[string]int{}
	}
	l.bySerial[serial]++
	return nil
}

func (l *listings) end(serial string) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.bySerial[serial]--; l.bySerial[serial] == 0 {
		delete(l.bySerial, serial)
	}
}
