package bench

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
)

// Machine describes the hardware and the software with which figures were measured.
type Machine struct {
	CPU       string `json:"cpu"`
	CPUs      int    `json:"cpus"`
	Virtual   bool   `json:"virtual"` // whether it runs under a hypervisor
	Vectors   string `json:"vectors"` // the level of SIMD in use
	MemoryGiB int    `json:"memory_gib"`
	HugePages string `json:"transparent_huge_pages"` // the kernel's setting: always, madvise or never
	Linux     string `json:"linux"`
	Go        string `json:"go"`
	DPDK      bool   `json:"dpdk"`   // whether the binary has DPDK
	Bricks    string `json:"bricks"` // the version
}

// ThisMachine describes the machine that this process runs on, with the given version of Bricks.
func ThisMachine(version string) Machine {
	// find returns what the pattern's group matches in a file, or "unknown".
	find := func(path, pattern string) string {
		content, _ := os.ReadFile(path)
		if match := regexp.MustCompile(pattern).FindSubmatch(content); match != nil {
			return strings.TrimSpace(string(match[1]))
		}
		return "unknown"
	}
	var system unix.Sysinfo_t
	_ = unix.Sysinfo(&system) // if this fails, the memory shows as 0
	return Machine{
		CPU: find("/proc/cpuinfo", `model name\s*:(.*)`), CPUs: runtime.NumCPU(), Vectors: simd.InUse().String(),
		Virtual:   find("/proc/cpuinfo", `\b(hypervisor)\b`) == "hypervisor",
		MemoryGiB: int((uint64(system.Unit)*system.Totalram + 1<<29) >> 30),
		HugePages: find("/sys/kernel/mm/transparent_hugepage/enabled", `\[(\w+)]`),
		Linux:     find("/proc/sys/kernel/osrelease", `([\d.]+)`),
		Go:        runtime.Version(), DPDK: dpdk.Built, Bricks: version,
	}
}

// String describes the machine in one line, for a report.
func (m Machine) String() string {
	kind, with := "CPUs", "without"
	if m.Virtual {
		kind = "virtual CPUs"
	}
	if m.DPDK {
		with = "with"
	}
	return fmt.Sprintf("%d %s (%s, %s), %d GiB, Linux %s with transparent huge pages set to %s; Bricks %s by %s, %s DPDK",
		m.CPUs, kind, m.CPU, m.Vectors, m.MemoryGiB, m.Linux, m.HugePages, m.Bricks, m.Go, with)
}
