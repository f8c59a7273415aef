// Package pki makes a cluster's certificates, and the mutual TLS that uses them.
//
// A certificate's common name says who holds it, and its organisational unit gives
// the role. Files are PEM, so any other authority can make them too.
package pki

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// The files of an authority's directory, and of a credentials directory.
const (
	AuthorityFile    = "ca.crt" // in both
	AuthorityKeyFile = "ca.key"
	CertificateFile  = "tls.crt"
	KeyFile          = "tls.key"
)

// NodeDir is where a node looks for its credentials, unless told otherwise.
const NodeDir = "/etc/bricks/tls"

// ServerName is in every node's certificate. Clients verify it and not the address:
// any node will do for any call, and an address may change.
const ServerName = "bricks-node"

const maxFileSize = 256 << 10

// Role is what a certificate's holder may do.
type Role string

// The roles.
const (
	Node     Role = "node"  // takes part in raft, and so can do anything
	Admin    Role = "admin" // may make every call of the API
	ReadOnly Role = "read-only"
)

// Roles lists them all.
var Roles = []Role{Node, Admin, ReadOnly}

// Identity is what a certificate says of its holder.
type Identity struct {
	Name    string    `json:"name"`
	Role    Role      `json:"role"`
	Serial  string    `json:"serial"`
	Expires time.Time `json:"expires"`
}

func identify(certificate *x509.Certificate) (Identity, error) {
	name, units := certificate.Subject.CommonName, certificate.Subject.OrganizationalUnit
	if len(units) != 1 || !slices.Contains(Roles, Role(units[0])) {
		return Identity{}, fmt.Errorf("the certificate of %.64q has no role; its OU must be one of %v", name, Roles)
	}
	return Identity{name, Role(units[0]), certificate.SerialNumber.Text(16), certificate.NotAfter}, nil
}

func readFile(dir, name string) ([]byte, error) {
	file, err := os.Open(filepath.Join(dir, name))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if len(content) > maxFileSize {
		err = fmt.Errorf("%s is over %d KiB", file.Name(), maxFileSize>>10)
	}
	return content, err
}

func parseCertificates(text []byte) (certificates []*x509.Certificate, err error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		certificates = append(certificates, certificate)
	}
	if len(certificates) == 0 {
		return nil, errors.New("it holds no PEM certificate")
	}
	return certificates, nil
}

// writeFile shows a reader the old content or the new, even after a crash.
func writeFile(dir, name string, content []byte, mode os.FileMode) error {
	file, err := os.CreateTemp(dir, "."+name)
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(content)
	if err := errors.Join(err, file.Chmod(mode), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), filepath.Join(dir, name))
}
