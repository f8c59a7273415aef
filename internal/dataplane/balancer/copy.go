package balancer

import "time"

// copyPartSize is how many connection records CopyPart looks at, while packets that need the mutex wait.
const copyPartSize = 1024

// CopyPart encodes one part of the connections that were renewed no longer than within ago, for another node's Merge.
// The first call begins from 0, and each further call from the previous call's next.
func (b *Balancer) CopyPart(from uint32, within, now time.Duration) (part []byte, next uint32, done bool) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	end := min(from+copyPartSize, b.connections.used)
	for next = from; next < end; next++ {
		if r := &b.connections.records.Items[next]; b.liveBackends[r.backend] != nil && now-r.renewed <= within {
			part = appendConnection(part, r.Connection, now-r.renewed)
		}
	}
	return part, next, next >= b.connections.used
}
