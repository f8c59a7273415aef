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

int shim_init(int argc, char **argv);
int shim_pool(unsigned buffers, uint16_t frame_room, struct rte_mempool **pool);
int shim_start(uint16_t port, uint16_t queues, uint16_t mtu, struct rte_mempool *pool);
bool shim_link_up(uint16_t port);
uint64_t shim_missed(uint16_t port);

uint16_t shim_receive(uint16_t port, uint16_t queue, struct packet *packets, uint16_t count);
uint16_t shim_send(uint16_t port, uint16_t queue, struct packet *packets, uint16_t count);
struct packet shim_allocate(struct rte_mempool *pool);
void shim_free(struct packet *packets, uint16_t count);
