// Package backup writes and reads the files of `bricksctl backup` and `bricksctl restore`.
//
// A backup is lines of JSON: a [Header], then a line for each session, and then a trailer with a checksum.
//
//	{"format":"bricks-backup","version":1,"created":"...","settings":{...},"services":[...]}
//	an api.Session, in protobuf's JSON form, on each line
//	{"sessions":2,"sha256":"of all the lines above"}
package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"time"

	"github.com/google/renameio/v2"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/bricks/bricks/api"
)

const (
	format  = "bricks-backup"
	version = 1
	maxLine = 1 << 20 // bytes
)

// Header is a backup's first line.
type Header struct {
	Format  string    `json:"format"`
	Version int       `json:"version"`
	Created time.Time `json:"created"`
	// Settings are those of the cluster that the backup came from.
	Settings map[string]string `json:"settings"`
	Services []Service         `json:"services,omitempty"`
}

// Service is a load-balanced service in a backup. It wraps the API's message so that encoding/json
// uses protobuf's JSON form for it.
type Service struct{ *api.Service }

// MarshalJSON implements [json.Marshaler].
func (s Service) MarshalJSON() ([]byte, error) {
	return protojson.MarshalOptions{UseProtoNames: true}.Marshal(s.Service)
}

// UnmarshalJSON implements [json.Unmarshaler].
func (s *Service) UnmarshalJSON(b []byte) error {
	s.Service = &api.Service{}
	return protojson.Unmarshal(b, s.Service)
}

// trailer is a backup's last line. It shows that the backup is complete and undamaged.
type trailer struct {
	Sessions int    `json:"sessions"`
	SHA256   string `json:"sha256"`
}

// Source supplies the sessions to back up. It calls visit with each, and stops at the first error.
type Source func(visit func(*api.Session) error) error

// Write writes a backup of the source's sessions, with the settings and services in the cluster's status.
// It returns the number of sessions.
func Write(w io.Writer, cluster *api.Status, source Source) (sessions int, err error) {
	buffered, digest := bufio.NewWriter(w), sha256.New()
	summed := io.MultiWriter(buffered, digest)
	header := Header{Format: format, Version: version, Created: time.Now().UTC(), Settings: cluster.GetSettings()}
	for _, s := range cluster.GetServices() {
		header.Services = append(header.Services, Service{s})
	}
	if err := json.NewEncoder(summed).Encode(header); err != nil {
		return 0, err
	}
	var line []byte
	err = source(func(session *api.Session) (err error) {
		line, err = protojson.MarshalOptions{UseProtoNames: true}.MarshalAppend(line[:0], session)
		if err != nil {
			return err
		}
		sessions++
		_, err = summed.Write(append(line, '\n'))
		return err
	})
	if err == nil {
		err = json.NewEncoder(buffered).Encode(trailer{sessions, hex.EncodeToString(digest.Sum(nil))})
	}
	return sessions, errors.Join(err, buffered.Flush())
}

// WriteFile writes a backup to a file, and returns the number of sessions in it. It replaces path
// only once the whole backup is on disk. The backup names subscribers, so only the file's owner
// can read it, whatever the mode of the file that it replaces.
func WriteFile(path string, cluster *api.Status, source Source) (sessions int, err error) {
	file, err := renameio.NewPendingFile(path, renameio.WithTempDir(filepath.Dir(path)), renameio.WithPermissions(0o600))
	if err != nil {
		return 0, fmt.Errorf("write %s: %w", path, err)
	}
	defer func() { err = errors.Join(err, file.Cleanup()) }()
	sessions, err = Write(file, cluster, source)
	if err != nil {
		return 0, err
	}
	if err := file.CloseAtomicallyReplace(); err != nil { // syncs the content before the rename
		return 0, fmt.Errorf("write %s: %w", path, err)
	}
	return sessions, nil
}

// Read returns a backup's header and sessions. It returns no sessions unless the whole backup is intact.
func Read(r io.Reader) (header Header, sessions []*api.Session, err error) {
	lines, digest := bufio.NewScanner(r), sha256.New()
	lines.Buffer(nil, maxLine)
	lines.Scan() // without a first line, Bytes is empty, which is not JSON
	if err := json.Unmarshal(lines.Bytes(), &header); err != nil || header.Format != format {
		return header, nil, errors.Join(errors.New("it is not a Bricks backup"), lines.Err())
	}
	if header.Version != version {
		return header, nil, fmt.Errorf("it has version %d, and this program reads %d", header.Version, version)
	}
	for number := 2; ; number++ {
		fmt.Fprintf(digest, "%s\n", lines.Bytes()) // the previous line, so the trailer is never summed
		if more := lines.Scan(); !more {
			return header, nil, errors.Join(errors.New("it is cut short"), lines.Err())
		}
		if end, ok := parseTrailer(lines.Bytes()); ok {
			if end != (trailer{len(sessions), hex.EncodeToString(digest.Sum(nil))}) {
				return header, nil, errors.New("it fails its checksum")
			}
			for lines.Scan() {
				if len(bytes.TrimSpace(lines.Bytes())) > 0 {
					return header, nil, errors.New("something follows its end")
				}
			}
			return header, sessions, lines.Err()
		}
		session := &api.Session{}
		if err := protojson.Unmarshal(lines.Bytes(), session); err != nil {
			return header, nil, fmt.Errorf("line %d is damaged: %w", number, err)
		}
		sessions = append(sessions, session)
	}
}

// parseTrailer decodes a line if it is the trailer, and not a session.
func parseTrailer(line []byte) (end trailer, ok bool) {
	if !bytes.Contains(line, []byte(`"sha256"`)) { // saves decoding each session's line twice
		return end, false
	}
	err := json.Unmarshal(line, &end)
	return end, err == nil && end.SHA256 != ""
}
