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

// Credentials are one holder's certificate and key, and the authorities that it trusts.
type Credentials struct {
	dir     string
	current atomic.Pointer[material]
}

// material is a credentials directory at one moment.
type material struct {
	trusted     []byte // the text of authorities
	pair        tls.Certificate
	identity    Identity
	authorities []*x509.Certificate
	pool        *x509.CertPool
}

// Load reads dir, and checks that its certificate would be accepted now.
func Load(dir string) (*Credentials, error) {
	c := &Credentials{dir: dir}
	if _, err := c.Reload(); err != nil {
		return nil, err
	}
	return c, nil
}

// Reload reads the directory again, for the connections to come. After an error
// the credentials stay as they were.
func (c *Credentials) Reload() (changed bool, err error) {
	next, err := read(c.dir)
	if err == nil {
		err = next.verify(c.dir)
	}
	if err != nil {
		return false, err
	}
	last := c.current.Swap(next)
	return last == nil || !bytes.Equal(last.trusted, next.trusted) || !last.pair.Leaf.Equal(next.pair.Leaf), nil
}

// Identity is the holder's.
func (c *Credentials) Identity() Identity { return c.current.Load().identity }

func read(dir string) (m *material, err error) {
	m = &material{pool: x509.NewCertPool()}
	if _, m.pair, err = readPair(dir, CertificateFile, KeyFile); err != nil {
		return nil, err
	}
	if m.identity, err = identify(m.pair.Leaf); err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, CertificateFile), err)
	}
	if m.trusted, err = readFile(dir, AuthorityFile); err != nil {
		return nil, err
	}
	if m.authorities, err = parseCertificates(m.trusted); err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, AuthorityFile), err)
	}
	for _, authority := range m.authorities {
		m.pool.AddCert(authority)
	}
	return m, nil
}

func (m *material) verify(dir string) error {
	leaf, path := m.pair.Leaf, filepath.Join(dir, CertificateFile)
	switch now := time.Now(); {
	case now.After(leaf.NotAfter):
		return fmt.Errorf("%s expired at %s; `bricksctl cert renew` renews it", path, leaf.NotAfter.Format(time.RFC3339))
	case now.Before(leaf.NotBefore):
		return fmt.Errorf("%s is not valid until %s; is this machine's clock right?", path, leaf.NotBefore.Format(time.RFC3339))
	}
	options := x509.VerifyOptions{
		Roots:         m.pool,
		Intermediates: x509.NewCertPool(),
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	for _, encoded := range m.pair.Certificate[1:] {
		if intermediate, err := x509.ParseCertificate(encoded); err == nil {
			options.Intermediates.AddCert(intermediate)
		}
	}
	_, err := leaf.Verify(options)
	if err == nil && m.identity.Role == Node {
		options.DNSName, options.KeyUsages = ServerName, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
		_, err = leaf.Verify(options)
	}
	if err != nil {
		return fmt.Errorf("%s is not valid by the %s beside it: %w", path, AuthorityFile, err)
	}
	return nil
}
