// The C side of the binding. Every function does a whole burst or a whole step
// of set-up, and returns a negative errno itself: rte_errno is per thread, and
// a goroutine may be on another thread by its next call.

#include <stdbool.h>
#include <stdint.h>

struct rte_mempool;

// The layout of port.Packet.
struct packet {
	uintptr_t data;
	uint64_t sizes; // length, headroom << 16, size of the buffer << 32
};

// shim_init starts DPDK's EAL.
int shim_init(int argc, char **argv);
// shim_pool creates a pool of mbufs for frames of up to frame_room bytes.
int shim_pool(unsigned buffers, uint16_t frame_room, struct rte_mempool **pool);
// shim_start configures a device, with RSS if it has several queues, and starts it.
int shim_start(uint16_t port, uint16_t queues, uint16_t mtu, struct rte_mempool *pool);
// shim_link_up reports whether a device has a carrier, without waiting.
bool shim_link_up(uint16_t port);
// shim_missed returns the number of frames that a device has dropped on receipt.
uint64_t shim_missed(uint16_t port);

// shim_receive fills packets with up to count frames, and returns how many.
uint16_t shim_receive(uint16_t port, uint16_t queue, struct packet *packets, uint16_t count);
// shim_send returns how many packets the device took, and frees the rest.
uint16_t shim_send(uint16_t port, uint16_t queue, struct packet *packets, uint16_t count);
// shim_allocate returns an empty packet, whose data is 0 if the pool has run out.
struct packet shim_allocate(struct rte_mempool *pool);
// shim_free returns packets to their pool.
void shim_free(struct packet *packets, uint16_t count);
