package lab

import (
	"fmt"
	"os"
)

// Memory returns the resident memory of all the nodes' processes, in bytes. The anonymous
// part leaves out the pages of files, which the kernel could take back.
func (l *Lab) Memory() (resident, anonymous int, err error) {
	for _, name := range l.Members {
		counts, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", l.PID(name)))
		var mapped, pages, ofFiles int
		if _, err := fmt.Sscan(string(counts), &mapped, &pages, &ofFiles); err != nil {
			return 0, 0, fmt.Errorf("%s: %w", name, ErrNotRunning)
		}
		resident += pages * os.Getpagesize()
		anonymous += (pages - ofFiles) * os.Getpagesize()
	}
	return resident, anonymous, nil
}
