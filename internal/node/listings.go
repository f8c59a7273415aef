package node

import (
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
)

// listingLimiter limits the ListSessions calls under way, since each holds a copy of a shard (one part of the stored
// sessions) in memory for as long as its client does not read. Each certificate has its own limit, so that no other
// client can hold up a backup.
type listingLimiter struct {
	mutex    sync.Mutex
	bySerial map[string]int // the calls under way, by the serial number of the caller's certificate
}

// acquire counts a new listing, or returns an error if the certificate is at its limit.
func (l *listingLimiter) acquire(serial string) error {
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

// release ends a listing that acquire has counted.
func (l *listingLimiter) release(serial string) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.bySerial[serial]--
	if l.bySerial[serial] == 0 {
		delete(l.bySerial, serial)
	}
}
