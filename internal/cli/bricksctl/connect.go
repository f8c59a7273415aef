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

// connect uses TLS if there are credentials, and plain text only on loopback or when told to.
func (a *app) connect() (*client.Client, error) {
	servers := strings.FieldsFunc(a.servers, func(r rune) bool { return r == ',' || r == ' ' })
	switch dir := cmp.Or(a.tls, defaultCredentials()); {
	case a.dial != nil:
		return client.New(servers, a.dial)
	case a.plaintext || dir == "" && !slices.ContainsFunc(servers, remote):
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

// defaultCredentials also returns a directory that it may not read, so that the user is told so.
func defaultCredentials() string {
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

func remote(server string) bool {
	if host, _, err := net.SplitHostPort(server); err == nil {
		server = host
	}
	address, _ := netip.ParseAddr(strings.Trim(server, "[]"))
	return server != "localhost" && !address.IsLoopback()
}
