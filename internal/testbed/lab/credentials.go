package lab

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/pki"
)

const (
	// adminName is the name in the admin certificate that the lab's commands use.
	adminName       = "operator"
	certificateLife = 10 * 365 * 24 * time.Hour
)

// AuthorityDir returns the directory of the lab's own certificate authority.
func (l *Lab) AuthorityDir() string { return filepath.Join(l.dir(), "ca") }

// CredentialsDir returns the directory with the key and certificate of a node, or of the admin.
func (l *Lab) CredentialsDir(name string) string { return l.nodeFile(name, "tls") }

// createAuthority makes the lab's certificate authority, and issues the admin's certificate.
func (l *Lab) createAuthority() error {
	if _, err := pki.NewAuthority(l.AuthorityDir()); err != nil {
		return err
	}
	return l.ensureCredentials(adminName, pki.Admin)
}

// ensureCredentials issues a certificate, unless the name has one already.
func (l *Lab) ensureCredentials(name string, role pki.Role) error {
	if _, err := os.Stat(l.CredentialsDir(name)); err == nil {
		return nil
	}
	authority, err := pki.OpenAuthority(l.AuthorityDir())
	if err != nil {
		return err
	}
	return authority.Issue(l.CredentialsDir(name), pki.Request{Name: name, Role: role, Life: certificateLife})
}

// DialAPI implements [Testbed]: it connects over TLS, with the admin's certificate.
func (l *Lab) DialAPI(ctx context.Context, address string) (net.Conn, error) {
	dial, err := client.Secure(l.Dial, l.CredentialsDir(adminName))
	if err != nil {
		return nil, err
	}
	return dial(ctx, address)
}
