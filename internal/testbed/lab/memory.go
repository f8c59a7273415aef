package lab

import (
	"fmt"
	"os"
)

// Memory is what the nodes' processes have resident, in bytes: all of it, and the
// part that is not pages of files, which the kernel could take back.
func (l *Lab) Memory() (resident, anonymous int, err error) {
	for _, name := range l.Members {
		counts, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", l.PID(name)))
		var mapped, pages, ofFiles int
		if _, err := fmt.Sscan(string(counts), &mapped, &pages, &ofFiles); err != nil {
			return 0, 0, fmt.Errorf("%s: %w", name, ErrNotRunning)
		}
		resident, anonymous = resident+pages*os.Getpagesize(), anonymous+(pages-ofFiles)*os.Getpagesize()
	}
	return resident, anonymous, nil
}
