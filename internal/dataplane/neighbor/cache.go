package neighbor

import "github.com/bricks/bricks/internal/inet"

// Cache is one worker's direct-mapped cache of the entries of one Table. A hit takes no lock.
// The zero value is an empty cache. It is not safe for concurrent use.
type Cache [1024]*Entry

// find returns the cached entry for an address, or nil.
func (c *Cache) find(address inet.Addr) *Entry {
	if e := c[address.Lo%uint64(len(c))]; e != nil && e.address == address && !e.evicted.Load() {
		return e
	}
	return nil
}

// MAC returns a neighbor's MAC address, or 0 if the neighbor is unresolved or not in the cache.
func (c *Cache) MAC(address inet.Addr) inet.MAC {
	if e := c.find(address); e != nil {
		return inet.MAC(e.mac.Load())
	}
	return 0
}

// FindOrAdd is [Table.FindOrAdd] through the cache.
func (c *Cache) FindOrAdd(table *Table, address inet.Addr) *Entry {
	e := c.find(address)
	if e == nil {
		e = table.FindOrAdd(address)
		c[address.Lo%uint64(len(c))] = e
	}
	return e
}
