package pki

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"
)

const (
	authorityLife = 20 * 365 * 24 * time.Hour
	// clockSkew is how far in the past a certificate's validity begins, for machines whose clocks are behind.
	clockSkew = 24 * time.Hour
)

var (
	validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}$`)
	validHost = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9.-]{0,252}$`)
)

// Authority is a certificate authority, which issues and renews the credentials of nodes and clients.
type Authority struct {
	// trustedPEM is the authority's own certificate, followed by any other authorities to trust.
	// It is copied into every credentials directory.
	trustedPEM []byte
	signer     tls.Certificate
}

// NewAuthority creates an authority in dir, which must not already hold an authority's key.
func NewAuthority(dir string) (*Authority, error) {
	key, err := createKey(dir, AuthorityKeyFile)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "Bricks authority " + rand.Text()[:8]},
		NotBefore: time.Now().Add(-clockSkew), NotAfter: time.Now().Add(authorityLife),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	}
	if err := writeCertificate(dir, AuthorityFile, template, template, key.Public(), key); err != nil {
		return nil, err
	}
	return OpenAuthority(dir)
}

// OpenAuthority reads the authority that is kept in dir.
func OpenAuthority(dir string) (*Authority, error) {
	trusted, signer, err := readPair(dir, AuthorityFile, AuthorityKeyFile)
	if err != nil {
		return nil, err
	}
	return &Authority{trustedPEM: trusted, signer: signer}, nil
}

// Expires returns when the authority's certificate expires. Nothing that it signs lasts longer.
func (a *Authority) Expires() time.Time { return a.signer.Leaf.NotAfter }

// Request describes a certificate to issue.
type Request struct {
	Name string
	Role Role
	// Addresses are a node's IP addresses or DNS names, for clients that verify the address instead of ServerName.
	Addresses []string
	Life      time.Duration // how long the certificate is valid, from now
}

// template validates the request, and returns the unsigned certificate for it.
func (r Request) template() (*x509.Certificate, error) {
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: r.Name, OrganizationalUnit: []string{string(r.Role)}},
		NotBefore: time.Now().Add(-clockSkew), NotAfter: time.Now().Add(r.Life),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	switch {
	case !validName.MatchString(r.Name):
		return nil, fmt.Errorf("the name %.64q must be up to 64 letters, digits and any of _.@-", r.Name)
	case !slices.Contains(Roles, r.Role):
		return nil, fmt.Errorf("the role %.64q is none of %v", r.Role, Roles)
	case r.Role == Node:
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
		template.DNSNames = []string{ServerName}
	case len(r.Addresses) > 0:
		return nil, fmt.Errorf("only a node's certificate has addresses, and this one is %s", r.Role)
	}
	for _, address := range r.Addresses {
		if ip := net.ParseIP(address); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else if !validHost.MatchString(address) {
			return nil, fmt.Errorf("%.64q is neither an IP address nor a DNS name", address)
		} else if address != ServerName {
			template.DNSNames = append(template.DNSNames, address)
		}
	}
	return template, nil
}

// Issue makes a new key and its certificate in dir, which must not have a key.
func (a *Authority) Issue(dir string, request Request) error {
	template, err := request.template()
	if err != nil {
		return err
	}
	key, err := createKey(dir, KeyFile)
	if err != nil {
		return err
	}
	return a.writeCredentials(dir, template, key.Public())
}

// Renew replaces the certificate in dir with a new certificate for the same name, role and addresses.
// The key stays, so that a running node never finds a pair that does not match.
func (a *Authority) Renew(dir string, life time.Duration) error {
	_, pair, err := readPair(dir, CertificateFile, KeyFile)
	if err != nil {
		return err
	}
	if err := a.checkIssuer(pair.Leaf); err != nil {
		return fmt.Errorf("%s: %w", filepath.Join(dir, CertificateFile), err)
	}
	holder, err := identityOf(pair.Leaf)
	if err != nil {
		return err
	}
	request := Request{Name: holder.Name, Role: holder.Role, Addresses: pair.Leaf.DNSNames, Life: life}
	for _, ip := range pair.Leaf.IPAddresses {
		request.Addresses = append(request.Addresses, ip.String())
	}
	template, err := request.template()
	if err != nil {
		return err
	}
	return a.writeCredentials(dir, template, pair.Leaf.PublicKey)
}

// checkIssuer checks that a trusted authority signed the certificate. Otherwise a directory's owner could choose
// its own name and role, and have them renewed. It ignores dates, so that an expired certificate can be renewed.
func (a *Authority) checkIssuer(certificate *x509.Certificate) error {
	issuers, err := parseCertificates(a.trustedPEM)
	if err != nil {
		return fmt.Errorf("the authority's %s: %w", AuthorityFile, err)
	}
	if !slices.ContainsFunc(issuers, func(issuer *x509.Certificate) bool { return certificate.CheckSignatureFrom(issuer) == nil }) {
		return fmt.Errorf("it was not signed by this authority or another in its %s; `bricksctl cert issue` makes a new one", AuthorityFile)
	}
	return nil
}

// IsCurrent reports whether the credentials in dir need no renewal: this authority signed them,
// they trust the same authorities as it does, and they are valid beyond until.
func (a *Authority) IsCurrent(dir string, until time.Time) bool {
	current, err := readSnapshot(dir)
	return err == nil && bytes.Equal(current.trustedPEM, a.trustedPEM) &&
		current.pair.Leaf.CheckSignatureFrom(a.signer.Leaf) == nil && current.identity.Expires.After(until)
}

// writeCredentials signs a certificate for key, and writes it and the trusted authorities to dir.
// The certificate expires no later than the authority.
func (a *Authority) writeCredentials(dir string, template *x509.Certificate, key crypto.PublicKey) error {
	if template.NotAfter.After(a.Expires()) {
		template.NotAfter = a.Expires()
	}
	if err := writeFile(dir, AuthorityFile, a.trustedPEM, certificateMode); err != nil {
		return err
	}
	return writeCertificate(dir, CertificateFile, template, a.signer.Leaf, key, a.signer.PrivateKey)
}

// writeCertificate signs a certificate for key with the parent's private key, signer, and writes it as PEM.
func writeCertificate(dir, name string, template, parent *x509.Certificate, key crypto.PublicKey, signer crypto.PrivateKey) error {
	encoded, err := x509.CreateCertificate(rand.Reader, template, parent, key, signer)
	if err != nil {
		return err
	}
	return writeFile(dir, name, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: encoded}), certificateMode)
}

// createKey generates a P-256 key, and writes it to a new file that only its owner can read.
func createKey(dir, name string) (crypto.Signer, error) {
	if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
		return nil, fmt.Errorf("%s exists, and a key is never overwritten", filepath.Join(dir, name))
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	encoded, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return key, writeFile(dir, name, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded}), keyMode)
}

// readPair reads a certificate and its key. It also returns the text of the certificate's file.
func readPair(dir, certificateFile, keyFile string) (text []byte, pair tls.Certificate, err error) {
	text, err = readFile(dir, certificateFile)
	if err != nil {
		return nil, pair, err
	}
	key, err := readFile(dir, keyFile)
	if err != nil {
		return nil, pair, err
	}
	pair, err = tls.X509KeyPair(text, key)
	if err != nil {
		return nil, pair, fmt.Errorf("%s and %s in %s: %w", certificateFile, keyFile, dir, err)
	}
	return text, pair, nil
}
