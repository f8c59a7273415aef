package netdev

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// QueuesError says that an interface does not have one queue for each worker.
type QueuesError struct {
	// Receiving and Sending count the RX and TX queues that the interface has.
	Receiving, Sending int
	// Command holds the words of the ethtool command that sets the right number.
	Command []string
}

func (e *QueuesError) Error() string {
	return fmt.Sprintf("its queues (%d in, %d out) must be one for each worker; change workers, or run `%s`",
		e.Receiving, e.Sending, strings.Join(e.Command, " "))
}

// CheckQueues returns a [QueuesError] unless an interface of the calling thread's namespace
// has exactly the wanted number of RX queues, and at least as many TX queues.
func CheckQueues(device string, wanted int) error {
	channels, err := readChannels(device)
	if err != nil {
		return fmt.Errorf("ethtool -l %s: %w", device, err)
	}
	// A combined channel has one queue in each direction.
	receiving := int(channels.RxCount + channels.CombinedCount)
	sending := int(channels.TxCount + channels.CombinedCount)
	if receiving == wanted && sending >= wanted {
		return nil
	}
	count := strconv.Itoa(wanted)
	command := []string{"ethtool", "-L", device, "combined", count}
	if channels.MaxCombined == 0 {
		command = []string{"ethtool", "-L", device, "rx", count, "tx", count}
	}
	return &QueuesError{Receiving: receiving, Sending: sending, Command: command}
}

// readChannels returns what `ethtool -l` shows. A device that does not support channels has one queue in each direction.
func readChannels(device string) (ethtool.Channels, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return ethtool.Channels{}, err
	}
	defer tool.Close()
	channels, err := tool.GetChannels(device)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return ethtool.Channels{RxCount: 1, TxCount: 1}, nil
	}
	return channels, err
}
