package preflight

import (
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// checkTransparentHugePages warns if the kernel cannot back the forwarder's tables with huge pages.
func (c *checker) checkTransparentHugePages() {
	if path := c.sysfs + "/kernel/mm/transparent_hugepage/enabled"; strings.Contains(readTrimmed(path), "[never]") {
		c.report(Warning, "huge pages", "transparent ones are off, so lookups in large tables are slower").fixByWriting("madvise", path)
	}
}

// checkReservedHugePages checks that the kernel has reserved enough huge pages for DPDK, and that DPDK can map them.
func (c *checker) checkReservedHugePages() {
	const subject, pageSize = "huge pages", 2 << 20
	readNumber := func(path string) int {
		n, _ := strconv.Atoi(readTrimmed(path))
		return n
	}
	countFile, available := "free_hugepages", 0
	if c.Running { // the node has taken its pages already, so all reserved pages count
		countFile = "nr_hugepages"
	}
	pools, _ := filepath.Glob(c.sysfs + "/kernel/mm/hugepages/hugepages-*kB")
	for _, pool := range pools {
		kib, _ := strconv.Atoi(strings.TrimSuffix(strings.TrimPrefix(filepath.Base(pool), "hugepages-"), "kB"))
		available += kib << 10 * readNumber(filepath.Join(pool, countFile))
	}
	if needed := c.dpdkMemory(); available < needed {
		path := c.sysfs + "/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages"
		c.report(Error, subject, "DPDK needs %d MiB of them, and %d are free", needed>>20, available>>20).
			fixByWriting(readNumber(path)+(needed-available)/pageSize+1, path)
	}
	if !slices.Contains(c.EAL, "--in-memory") && !strings.Contains(readTrimmed("/proc/thread-self/mounts"), " hugetlbfs ") {
		c.report(Error, subject, "hugetlbfs is not mounted, and dpdk_arguments lack --in-memory").
			fix("mkdir", "-p", "/dev/hugepages").fix("mount", "-t", "hugetlbfs", "none", "/dev/hugepages")
	}
}
