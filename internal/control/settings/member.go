package settings

import (
	"fmt"
	"net/netip"
	"regexp"
)

// validName matches the name of a member.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

// CheckMember checks the name of a member of the cluster, and the address at which the other nodes reach it.
// The address must be in its canonical spelling, because members' addresses are compared as text.
func CheckMember(name, address string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("the name %.64q must be up to 63 letters, digits, dots, dashes and underscores", name)
	}
	a, err := netip.ParseAddrPort(address)
	if err != nil || a.Port() == 0 || a.Addr().IsUnspecified() || a.String() != address {
		return fmt.Errorf("the address %.64q of %s must be an IP address and a port, such as 192.0.2.1:7401", address, name)
	}
	return nil
}
