package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/bricks/bricks/internal/pki"
)

// Listeners names a node's TCP listeners, as tls.plaintext lists them.
var Listeners = []string{"api", "peers", "metrics", "status"}

// TLS says where a node's credentials are, and which listeners do without them.
type TLS struct {
	// Dir is the directory of the certificates and the key. After Complete, Dir is empty only if no listener uses TLS.
	Dir string `yaml:"dir,omitempty"`
	// Plaintext lists the Listeners that the operator has exempted from TLS.
	Plaintext []string `yaml:"plaintext,omitempty,flow"`
}

// isExposed reports whether a listener's traffic can leave this machine. For peers, every member's address counts.
func (n *Node) isExposed(listener string) bool {
	notLoopback := func(address string) bool {
		parsed, _ := netip.ParseAddrPort(address)
		return !parsed.Addr().IsLoopback()
	}
	if listener == "peers" {
		return slices.ContainsFunc(n.Members, func(m Member) bool { return notLoopback(m.Address) })
	}
	return notLoopback(map[string]string{"api": n.Listen.API, "metrics": n.Listen.Metrics, "status": n.Listen.Status}[listener])
}

// RequiresTLS reports whether one of the Listeners accepts only TLS. A listener that other machines can reach requires
// TLS, unless tls.plaintext exempts it. If the node has credentials, the listeners that take writes require TLS on
// loopback too, or every user of the machine would be an admin.
func (n *Node) RequiresTLS(listener string) bool {
	takesWrites := listener == "api" || listener == "peers"
	return !slices.Contains(n.TLS.Plaintext, listener) && (n.isExposed(listener) || takesWrites && n.TLS.Dir != "")
}

// completeTLS checks tls.plaintext. It clears tls.dir if no listener needs credentials, and otherwise fills in its default.
func (n *Node) completeTLS(m *mistakes) {
	for i, listener := range n.TLS.Plaintext {
		n.TLS.Plaintext[i] = strings.ToLower(listener)
		m.require(slices.Contains(Listeners, n.TLS.Plaintext[i]),
			"tls.plaintext", "%q is none of %s", listener, strings.Join(Listeners, ", "))
	}
	if !slices.ContainsFunc(Listeners, n.RequiresTLS) {
		n.TLS.Dir = ""
	} else if n.TLS.Dir == "" {
		n.TLS.Dir = pki.NodeDir
	}
}

// Credentials loads this node's TLS credentials, and checks that they were issued to it.
// It returns nil for a node that needs none.
func (n *Node) Credentials() (*pki.Credentials, error) {
	if n.TLS.Dir == "" {
		return nil, nil
	}
	credentials, err := pki.Load(n.TLS.Dir)
	if err != nil {
		return nil, fmt.Errorf("tls.dir: %w", err)
	}
	if identity := credentials.Identity(); identity.Role != pki.Node || identity.Name != n.Name {
		return nil, fmt.Errorf("tls.dir: the certificate in %s is for the %s %q, not the node %q",
			n.TLS.Dir, identity.Role, identity.Name, n.Name)
	}
	return credentials, nil
}
