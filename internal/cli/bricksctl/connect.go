package bricksctl

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/pki"
)

// connect returns a client for the nodes in --server. It uses TLS if there is a credentials directory.
// It uses plain text only with --plaintext, or if there are no credentials and every node is on loopback.
func (a *app) connect() (*client.Client, error) {
	servers := strings.FieldsFunc(a.servers, func(r rune) bool { return r == ',' || r == ' ' })
	switch dir := cmp.Or(a.tlsDir, defaultCredentialsDir()); {
	case a.dial != nil:
		return client.New(servers, a.dial)
	case a.plaintext || dir == "" && !slices.ContainsFunc(servers, isRemote):
		return client.New(servers, client.DialTCP)
	case dir == "":
		return nil, errors.New("you have no certificate; give its directory with --tls, or use --plaintext if the cluster has no TLS")
	default:
		dial, err := client.Secure(client.DialTCP, dir)
		if err != nil {
			return nil, fmt.Errorf("your certificate: %w", err)
		}
		return client.New(servers, dial)
	}
}

// defaultCredentialsDir returns the user's credentials directory or else the node's, or "" if neither has a certificate.
// It also returns a directory that the user may not read, so that the user is told of that.
func defaultCredentialsDir() string {
	dirs := []string{pki.NodeDir}
	if own, err := os.UserConfigDir(); err == nil {
		dirs = []string{filepath.Join(own, "bricks", "tls"), pki.NodeDir}
	}
	for _, dir := range dirs {
		if _, err := os.Stat(filepath.Join(dir, pki.CertificateFile)); !errors.Is(err, fs.ErrNotExist) {
			return dir
		}
	}
	return ""
}

// isRemote reports whether HOST or HOST:PORT may be another machine.
func isRemote(server string) bool {
	if host, _, err := net.SplitHostPort(server); err == nil {
		server = host
	}
	address, _ := netip.ParseAddr(strings.Trim(server, "[]"))
	return server != "localhost" && !address.IsLoopback()
}
