// Package pki makes a cluster's certificates, and provides the mutual TLS that uses them.
//
// An [Authority] is a certificate authority that is kept in a directory. It issues a credentials
// directory to each node or client: a key, its certificate, and the authorities to trust. A
// certificate's common name says who holds it, and its organisational unit gives the
// holder's [Role]. The files are PEM, so any other authority can make them too.
//
// [Load] reads a credentials directory. A client then connects through [Credentials.WrapDial].
// A server listens through [Credentials.WrapListener], and asks [Credentials.Caller] who made each call.
// [Credentials.Reload] picks up renewed files without a restart.
//
// A key is never overwritten, and files are replaced atomically, so a reader never finds a
// certificate that does not match its key.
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

	"github.com/google/renameio/v2"
)

// The files of an authority's directory, and of a credentials directory.
const (
	AuthorityFile    = "ca.crt" // in both
	AuthorityKeyFile = "ca.key"
	CertificateFile  = "tls.crt"
	KeyFile          = "tls.key"
)

// The modes of the files that are written.
const (
	keyMode         = 0o600
	certificateMode = 0o644
)

// NodeDir is where a node looks for its credentials, unless told otherwise.
const NodeDir = "/etc/bricks/tls"

// ServerName is a DNS name in every node's certificate. Clients verify this name instead of
// the address, because any node can serve any call, and an address may change.
const ServerName = "bricks-node"

// maxFileSize is the size in bytes of the largest PEM file that is read.
const maxFileSize = 256 << 10

// Role is what a certificate's holder may do.
type Role string

// The roles.
const (
	Node     Role = "node"      // takes part in raft, and so can do anything
	Admin    Role = "admin"     // may make every call of the API
	ReadOnly Role = "read-only" // may make the calls that have no side effects
)

// Roles lists every role.
var Roles = []Role{Node, Admin, ReadOnly}

// Identity describes the holder of a certificate.
type Identity struct {
	Name    string    `json:"name"`
	Role    Role      `json:"role"`
	Serial  string    `json:"serial"` // in hexadecimal
	Expires time.Time `json:"expires"`
}

// identityOf reads the holder's name and role from a certificate. It does not verify the certificate.
func identityOf(certificate *x509.Certificate) (Identity, error) {
	name, units := certificate.Subject.CommonName, certificate.Subject.OrganizationalUnit
	if len(units) != 1 || !slices.Contains(Roles, Role(units[0])) {
		return Identity{}, fmt.Errorf("the certificate of %.64q has no role; its OU must be one of %v", name, Roles)
	}
	return Identity{Name: name, Role: Role(units[0]), Serial: certificate.SerialNumber.Text(16), Expires: certificate.NotAfter}, nil
}

// readFile reads a file of up to maxFileSize bytes.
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

// parseCertificates parses PEM text, which must hold at least one certificate and no other blocks.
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

// writeFile replaces a file atomically: a reader sees the old content or the new, even after a crash.
// The file gets exactly the given mode, whatever the umask and the mode of the file that it replaces.
func writeFile(dir, name string, content []byte, mode os.FileMode) (err error) {
	path := filepath.Join(dir, name)
	defer func() {
		if err != nil {
			err = fmt.Errorf("write %s: %w", path, err)
		}
	}()
	// renameio.WriteFile would copy the old file's mode, which could expose a key. A pending file
	// is created for its owner alone. It is made beside the target, so that no key passes through $TMPDIR.
	file, err := renameio.NewPendingFile(path, renameio.WithTempDir(filepath.Dir(path)), renameio.WithStaticPermissions(mode))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Cleanup()) }()
	if _, err := file.Write(content); err != nil {
		return err
	}
	return file.CloseAtomicallyReplace() // syncs the content before the rename
}
