package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/bricks/bricks/internal/pki"
)

// Listeners names those that tls.plaintext may list.
var Listeners = []string{"api", "peers", "metrics", "status"}

// TLS says where a node's credentials are, and which listeners do without them.
type TLS struct {
	Dir       string   `yaml:"dir,omitempty"`
	Plaintext []string `yaml:"plaintext,omitempty,flow"`
}

// Exposed reports whether a listener reaches beyond this machine.
func (c *Node) Exposed(listener string) bool {
	beyond := func(address string) bool {
		parsed, _ := netip.ParseAddrPort(address)
		return !parsed.Addr().IsLoopback()
	}
	if listener == "peers" {
		return slices.ContainsFunc(c.Members, func(m Member) bool { return beyond(m.Address) })
	}
	return beyond(map[string]string{"api": c.Listen.API, "metrics": c.Listen.Metrics, "status": c.Listen.Status}[listener])
}

// Guards reports whether a listener takes only TLS. Those that can change something
// do so on loopback too, or every user of the machine would be an admin.
func (c *Node) Guards(listener string) bool {
	changes := listener == "api" || listener == "peers"
	return !slices.Contains(c.TLS.Plaintext, listener) && (c.Exposed(listener) || changes && c.TLS.Dir != "")
}

func (c *Node) checkTLS(f *findings) {
	for i, listener := range c.TLS.Plaintext {
		c.TLS.Plaintext[i] = strings.ToLower(listener)
		f.unless(
			slices.Contains(Listeners, c.TLS.Plaintext[i]),
			"tls.plaintext",
			"%q is none of %s",
			listener,
			strings.Join(Listeners, ", "),
		)
	}
	if !slices.ContainsFunc(Listeners, c.Guards) {
		c.TLS.Dir = ""
	} else if c.TLS.Dir == "" {
		c.TLS.Dir = pki.NodeDir
	}
}

// Credentials loads this node's. It returns nil for a node that needs none.
func (c *Node) Credentials() (*pki.Credentials, error) {
	if c.TLS.Dir == "" {
		return nil, nil
	}
	credentials, err := pki.Load(c.TLS.Dir)
	if err == nil {
		if holder := credentials.Identity(); holder.Role != pki.Node || holder.Name != c.Name {
			err = fmt.Errorf("the certificate in %s is for the %s %q, not the node %q", c.TLS.Dir, holder.Role, holder.Name, c.Name)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("tls.dir: %w", err)
	}
	return credentials, nil
}
