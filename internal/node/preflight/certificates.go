package preflight

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/pki"
)

// expiryWarning is how long before a certificate expires the check begins to warn.
const expiryWarning = 30 * 24 * time.Hour

// checkCertificate checks that the node can read its TLS credentials, that they were issued to this node, and that they
// do not expire soon. Issuing or renewing needs the authority's key, which should not be on a node. So those
// commands are advice within the problem's text, and not a Fix.
func (c *checker) checkCertificate() {
	const subject = "tls.dir"
	if c.TLS.Dir == "" {
		return
	}
	dir, _ := filepath.Abs(c.TLS.Dir)
	howToIssue := "where the authority is, run `bricksctl cert issue " + quote(c.Name) +
		" --role node --ca CA_DIR --out DIR`, and copy DIR here"
	key := filepath.Join(dir, pki.KeyFile)
	reachable := c.checkParents(subject, key)
	if !reachable {
		return
	}
	for _, name := range []string{pki.AuthorityFile, pki.CertificateFile, pki.KeyFile} {
		path := filepath.Join(dir, name)
		if !exists(path) {
			c.report(Error, subject, "%s is missing; %s", path, howToIssue)
			return
		}
		c.checkAccess(subject, path, unix.R_OK)
	}
	if info, err := os.Stat(key); err == nil && info.Mode()&0o007 != 0 {
		c.report(Warning, subject, "%s is open to every user", key).fix("chmod", "o=", key)
	}
	credentials, err := pki.Load(dir)
	if errors.Is(err, fs.ErrPermission) {
		return // reported above
	} else if err != nil {
		c.report(Error, subject, "%v; for a new one, %s", err, howToIssue)
		return
	}
	switch identity := credentials.Identity(); {
	case identity.Role != pki.Node || identity.Name != c.Name:
		c.report(Error, subject, "the certificate is for %s %q, not node %q; %s", identity.Role, identity.Name, c.Name, howToIssue)
	case time.Until(identity.Expires) < expiryWarning:
		c.report(Warning, subject, "the certificate expires on %s; run `bricksctl cert renew %s --ca CA_DIR`",
			identity.Expires.Format(time.DateOnly), quote(dir))
	}
}
