package netdev

import (
	"errors"
	"fmt"
	"strings"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// Offload is a setting of `ethtool -K`. While one is on, the frames that the kernel
// hands over may differ from the frames on the wire.
type Offload struct {
	// name is the ethtool command's short name for the offload.
	name string
	// feature is the kernel's name for the offload. For a group of features, it is
	// the prefix that their names share, and ends in a hyphen.
	feature string
}

// These are the offloads that matter to a gateway.
var (
	// GRO is generic receive offload: the kernel merges received packets into frames beyond the MTU.
	GRO = Offload{name: "gro", feature: "rx-gro"}
	// LRO is large receive offload: the device does the same merging as GRO.
	LRO = Offload{name: "lro", feature: "rx-lro"}
	// TxChecksum leaves the checksums of sent packets for the device to fill in. It is a group, with a feature
	// for each protocol. Turning it off also turns off segmentation offload, which depends on it.
	TxChecksum = Offload{name: "tx", feature: "tx-checksum-"}
	// TxVLAN leaves a sent frame's VLAN tag for the device to insert. Across a veth, the tag then
	// travels beside the frame, where XDP does not see it.
	TxVLAN = Offload{name: "txvlan", feature: "tx-vlan-hw-insert"}
	// RxVLAN has the device strip a received frame's VLAN tag, so XDP does not see the tag.
	RxVLAN = Offload{name: "rxvlan", feature: "rx-vlan-hw-parse"}
)

// String returns the name that `ethtool -K` takes.
func (o Offload) String() string { return o.name }

// includes reports whether one of the kernel's features is part of the offload.
func (o Offload) includes(feature string) bool {
	isGroup := strings.HasSuffix(o.feature, "-")
	return feature == o.feature || isGroup && strings.HasPrefix(feature, o.feature)
}

// IsOn reports whether any feature of the offload is active on an interface of the calling
// thread's namespace. It returns false if the interface cannot be asked.
func (o Offload) IsOn(device string) bool {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return false
	}
	defer tool.Close()
	_, on, err := o.read(tool, device)
	return err == nil && on
}

// read lists the offload's features as the kernel names them, and reports whether any is active on a device.
func (o Offload) read(tool *ethtool.Ethtool, device string) (features []string, on bool, err error) {
	all, err := tool.Features(device)
	for feature, active := range all {
		if o.includes(feature) {
			features = append(features, feature)
			on = on || active
		}
	}
	return features, on, err
}

// Disable turns offloads off on an interface of the calling thread's namespace. It is not an error if the
// device lacks an offload, or has it fixed; a fixed one stays as it is.
func Disable(device string, offloads ...Offload) error {
	var errs []error
	for _, offload := range offloads {
		if err := offload.disable(device); err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
			errs = append(errs, fmt.Errorf("ethtool -K %s %s off: %w", device, offload, err))
		}
	}
	return errors.Join(errs...)
}

// disable asks for a change only if the offload is on, because a change needs CAP_NET_ADMIN.
func (o Offload) disable(device string) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	features, on, err := o.read(tool, device)
	if err != nil || !on {
		return err
	}
	wanted := map[string]bool{}
	for _, feature := range features {
		wanted[feature] = false
	}
	return tool.Change(device, wanted) // the kernel skips the features that are fixed
}
