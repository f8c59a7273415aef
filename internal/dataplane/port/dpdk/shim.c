//go:build dpdk

// The C side of the DPDK driver. shim.h says what each function does.

#include <string.h>

#include <rte_bus.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_mbuf.h>

#include "shim.h"

// MAX_BURST is port.MaxBurst. RING_SIZE is the number of descriptors of each receive and send
// queue, and POOL_CACHE the number of mbufs that each thread keeps for itself.
enum { MAX_BURST = 64, RING_SIZE = 1024, POOL_CACHE = 256 };

_Static_assert(RTE_PKTMBUF_HEADROOM >= 128, "port.Headroom needs 128 bytes");

int shim_init(int argc, char **argv)
{
	return rte_eal_init(argc, argv) < 0 ? -rte_errno : 0;
}

int shim_pool(unsigned buffers, uint16_t frame_room, struct rte_mempool **pool)
{
	uint16_t room = RTE_MAX(RTE_ALIGN_CEIL(frame_room + RTE_ETHER_CRC_LEN, 1024), RTE_MBUF_DEFAULT_DATAROOM);

	*pool = rte_pktmbuf_pool_create("bricks", buffers, POOL_CACHE, 0, RTE_PKTMBUF_HEADROOM + room, SOCKET_ID_ANY);
	return *pool ? 0 : -rte_errno;
}

int shim_start(uint16_t port, uint16_t queues, uint16_t mtu, struct rte_mempool *pool)
{
	struct rte_eth_conf conf = {.rxmode.mtu = mtu};
	struct rte_eth_dev_info info;
	uint16_t rx_size = RING_SIZE, tx_size = RING_SIZE;
	int socket = rte_eth_dev_socket_id(port);
	int err = rte_eth_dev_info_get(port, &info);

	if (err)
		return err;
	// Virtual devices refuse an MTU above 1500, yet pass whatever fits a buffer.
	if (mtu + RTE_ETHER_HDR_LEN > info.max_rx_pktlen && !strcmp(rte_bus_name(rte_dev_bus(info.device)), "vdev"))
		conf.rxmode.mtu = 0;
	conf.rx_adv_conf.rss_conf.rss_hf = (RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_TCP) & info.flow_type_rss_offloads;
	if (queues > 1 && conf.rx_adv_conf.rss_conf.rss_hf)
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;

	err = rte_eth_dev_configure(port, queues, queues, &conf);
	if (!err)
		err = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_size, &tx_size);
	for (uint16_t queue = 0; queue < queues && !err; queue++) {
		err = rte_eth_rx_queue_setup(port, queue, rx_size, socket, NULL, pool);
		if (!err)
			err = rte_eth_tx_queue_setup(port, queue, tx_size, socket, NULL);
	}
	if (!err)
		err = rte_eth_dev_start(port);
	// Neighbour solicitations come to multicast addresses.
	if (!err && rte_eth_allmulticast_enable(port))
		rte_eth_promiscuous_enable(port);
	return err;
}

bool shim_link_up(uint16_t port)
{
	struct rte_eth_link link;

	return rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

uint64_t shim_missed(uint16_t port)
{
	struct rte_eth_stats stats;

	return rte_eth_stats_get(port, &stats) ? 0 : stats.imissed + stats.ierrors + stats.rx_nombuf;
}

// packet_of describes an mbuf's data as a port.Packet.
static struct packet packet_of(const struct rte_mbuf *m)
{
	return (struct packet){rte_pktmbuf_mtod(m, uintptr_t), m->data_len | (uint64_t)m->data_off << 16 | (uint64_t)m->buf_len << 32};
}

static uint16_t headroom_of(const struct packet *packet)
{
	return packet->sizes >> 16;
}

// mbuf_of returns the mbuf that a packet is in. The pool has no private area, so an mbuf lies right before its buffer.
static struct rte_mbuf *mbuf_of(const struct packet *packet)
{
	return (struct rte_mbuf *)(packet->data - headroom_of(packet)) - 1;
}

uint16_t shim_receive(uint16_t port, uint16_t queue, struct packet *packets, uint16_t count)
{
	struct rte_mbuf *mbufs[MAX_BURST];

	count = rte_eth_rx_burst(port, queue, mbufs, RTE_MIN(count, MAX_BURST));
	for (uint16_t i = 0; i < count; i++) {
		// A tunnel's headers reach into a second cache line.
		rte_prefetch0(rte_pktmbuf_mtod(mbufs[i], void *));
		rte_prefetch0(rte_pktmbuf_mtod_offset(mbufs[i], void *, 64));
		packets[i] = packet_of(mbufs[i]);
	}
	return count;
}

uint16_t shim_send(uint16_t port, uint16_t queue, struct packet *packets, uint16_t count)
{
	struct rte_mbuf *mbufs[MAX_BURST];
	uint16_t sent;

	for (uint16_t i = 0; i < count; i++) {
		struct rte_mbuf *m = mbufs[i] = mbuf_of(&packets[i]);

		m->data_off = headroom_of(&packets[i]);
		m->pkt_len = m->data_len = (uint16_t)packets[i].sizes;
		m->ol_flags = 0;
	}
	sent = rte_eth_tx_burst(port, queue, mbufs, count);
	rte_pktmbuf_free_bulk(mbufs + sent, count - sent);
	return sent;
}

struct packet shim_allocate(struct rte_mempool *pool)
{
	struct rte_mbuf *m = rte_pktmbuf_alloc(pool);

	return m ? packet_of(m) : (struct packet){0};
}

void shim_free(struct packet *packets, uint16_t count)
{
	for (uint16_t i = 0; i < count; i++)
		rte_pktmbuf_free(mbuf_of(&packets[i]));
}
