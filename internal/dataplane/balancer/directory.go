package balancer

import "github.com/bricks/bricks/internal/inet"

// Directory is an immutable snapshot of the services (the load-balanced addresses), which workers read without a lock.
// A nil Directory has no services.
type Directory struct {
	pools    map[inet.Addr]*Pool // by the service's address
	backends map[inet.Addr]bool  // the healthy back ends of all services
	index    *index              // the balancer's connections; unlike the rest, they go on changing
	// The filters spare nearly every other address a lookup in the maps.
	maybeService, maybeBackend bloomFilter
}

// bloomFilter is a Bloom filter of addresses' last 32 bits. Each address sets two bits of one word.
type bloomFilter [1024]uint64

// locate returns the word of an address, and its two bits in that word.
func (f *bloomFilter) locate(address uint32) (word *uint64, mask uint64) {
	hash := uint64(address) * 0x9e3779b97f4a7c15 // 2^64 divided by the golden ratio; the product's top bits are well mixed
	return &f[hash>>54], 1<<(hash>>48&63) | 1<<(hash>>42&63)
}

func (f *bloomFilter) add(a inet.Addr) {
	word, mask := f.locate(a.Uint32())
	*word |= mask
}

func (f *bloomFilter) has(address uint32) bool {
	word, mask := f.locate(address)
	return *word&mask == mask
}

func newDirectory(pools map[inet.Addr]*Pool, index *index) *Directory {
	d := &Directory{pools: pools, backends: map[inet.Addr]bool{}, index: index}
	for _, p := range pools {
		d.maybeService.add(p.Address)
		for _, backend := range p.backends {
			d.backends[backend.address] = true
			d.maybeBackend.add(backend.address)
		}
	}
	return d
}

// MayBeService is a test of a few instructions, given the last 32 bits of an address. It is true
// for every service, and false for nearly every other IPv4 address.
func (d *Directory) MayBeService(address uint32) bool { return d != nil && d.maybeService.has(address) }

// MayBeBackend is like MayBeService, for the addresses of back ends.
func (d *Directory) MayBeBackend(address uint32) bool { return d != nil && d.maybeBackend.has(address) }

// IsBackend reports whether an address is a healthy back end of any service.
func (d *Directory) IsBackend(a inet.Addr) bool { return d.MayBeBackend(a.Uint32()) && d.backends[a] }

// Service returns the pool of the service at an address, or nil.
func (d *Directory) Service(a inet.Addr) *Pool {
	if !d.MayBeService(a.Uint32()) {
		return nil
	}
	return d.pools[a]
}

// Services returns every pool, by the address of its service. The caller must not change the map.
func (d *Directory) Services() map[inet.Addr]*Pool {
	if d == nil {
		return nil
	}
	return d.pools
}
