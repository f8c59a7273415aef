// Package bench holds the benchmarks of `epcsim bench`. Each one is a function:
//
//	[Tables]         the GPT's engines and the FIB, beside DPDK's rte_efd and rte_hash
//	[SetSep]         the default engine by batch size and value width, and under churn
//	[Services]       the load balancer's table, beside a hash table of digests
//	[Pipeline]       one forwarder over the in-memory driver
//	[Architectures]  ScaleBricks beside full duplication and hash partitioning, on four forwarders
//	[Pauses]         how long a node's other work holds up its worker
//	[Devices]        a real node on virtual devices, beside dpdk-testpmd
//	[Sessions]       filling a cluster through the API, and restarting it
//
// The GPT (global partition table) finds a packet's node, an engine is a data structure that implements it, and the FIB
// finds the packet's session. The things that a benchmark compares are its contenders. One of them may be the baseline,
// to which the others' ratios refer. A machine's speed drifts, so the contenders take turns: a round measures each of
// them, often in several short trials. Every answer and every packet is checked, and a wrong one fails the benchmark.
//
// A benchmark adds its values to [Samples], which sums them up as a [Figure] for each [Subject].
// [Suite] lists the runs that `make bench` makes, [RunPart] makes one, and [WriteReport] writes
// their report. docs/performance.md has the results.
//
// The benchmarks share these fixtures:
//
//   - A dataset is random keys with known values, for any table (table.go) to store and look up.
//   - A sessionKind makes the rules of each testUE's session.
//   - A tester makes those UEs' frames, and checks the frames that come out.
//   - A memCluster passes a tester's frames through forwarders in this process, and times them.
//   - A generator passes them through another process, over a port driver.
package bench
