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
	// operator is the admin whom the lab's commands act as.
	operator        = "operator"
	certificateLife = 10 * 365 * 24 * time.Hour
)

// AuthorityDir holds the lab's own certificate authority.
func (l *Lab) AuthorityDir() string { return filepath.Join(l.dir(), "ca") }

// CredentialsDir holds a node's credentials, or the operator's.
func (l *Lab) CredentialsDir(name string) string { return l.file(name, "tls") }

func (l *Lab) foundAuthority() error {
	if _, err := pki.NewAuthority(l.AuthorityDir()); err != nil {
		return err
	}
	return l.ensureCredentials(operator, pki.Admin)
}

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

// DialAPI implements [Testbed].
func (l *Lab) DialAPI(ctx context.Context, address string) (net.Conn, error) {
	dial, err := client.Secure(l.Dial, l.CredentialsDir(operator))
	if err != nil {
		return nil, err
	}
	return dial(ctx, address)
}
