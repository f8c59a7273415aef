package pki

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"
)

// Credentials are the certificate and key of one node or client, and the certificate authorities that
// it trusts. They are safe for concurrent use.
type Credentials struct {
	dir     string
	current atomic.Pointer[snapshot]
}

// snapshot is the content of a credentials directory at one moment. It does not change once it has been read.
type snapshot struct {
	trustedPEM  []byte // the text of AuthorityFile
	pair        tls.Certificate
	identity    Identity
	authorities []*x509.Certificate // parsed from trustedPEM
	pool        *x509.CertPool      // the same authorities, as crypto/tls takes them
}

// Load reads a credentials directory, and checks that its certificate would be accepted now.
func Load(dir string) (*Credentials, error) {
	c := &Credentials{dir: dir}
	if _, err := c.Reload(); err != nil {
		return nil, err
	}
	return c, nil
}

// Reload reads the directory again. New connections then use the new files. After an error
// the credentials stay as they were.
func (c *Credentials) Reload() (changed bool, err error) {
	next, err := readSnapshot(c.dir)
	if err == nil {
		err = next.verify(c.dir)
	}
	if err != nil {
		return false, err
	}
	last := c.current.Swap(next)
	return last == nil || !bytes.Equal(last.trustedPEM, next.trustedPEM) || !last.pair.Leaf.Equal(next.pair.Leaf), nil
}

// Identity returns the name and role in the credentials' own certificate.
func (c *Credentials) Identity() Identity { return c.current.Load().identity }

// readSnapshot reads and parses a credentials directory, without verifying its certificate.
func readSnapshot(dir string) (s *snapshot, err error) {
	s = &snapshot{pool: x509.NewCertPool()}
	_, s.pair, err = readPair(dir, CertificateFile, KeyFile)
	if err != nil {
		return nil, err
	}
	s.identity, err = identityOf(s.pair.Leaf)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, CertificateFile), err)
	}
	s.trustedPEM, err = readFile(dir, AuthorityFile)
	if err != nil {
		return nil, err
	}
	s.authorities, err = parseCertificates(s.trustedPEM)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, AuthorityFile), err)
	}
	for _, authority := range s.authorities {
		s.pool.AddCert(authority)
	}
	return s, nil
}

// verify checks that a peer with the same authorities would accept the certificate now: as a
// client's, and for a node also as a server's. dir is for the error messages.
func (s *snapshot) verify(dir string) error {
	leaf, path := s.pair.Leaf, filepath.Join(dir, CertificateFile)
	switch now := time.Now(); {
	case now.After(leaf.NotAfter):
		return fmt.Errorf("%s expired at %s; `bricksctl cert renew` renews it", path, leaf.NotAfter.Format(time.RFC3339))
	case now.Before(leaf.NotBefore):
		return fmt.Errorf("%s is not valid until %s; is this machine's clock right?", path, leaf.NotBefore.Format(time.RFC3339))
	}
	options := x509.VerifyOptions{
		Roots:         s.pool,
		Intermediates: x509.NewCertPool(),
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	for _, encoded := range s.pair.Certificate[1:] {
		if intermediate, err := x509.ParseCertificate(encoded); err == nil {
			options.Intermediates.AddCert(intermediate)
		}
	}
	_, err := leaf.Verify(options)
	if err == nil && s.identity.Role == Node {
		options.DNSName, options.KeyUsages = ServerName, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
		_, err = leaf.Verify(options)
	}
	if err != nil {
		return fmt.Errorf("%s is not valid by the %s beside it: %w", path, AuthorityFile, err)
	}
	return nil
}
