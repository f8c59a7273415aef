package lab

import (
	"errors"
	"os"
	"path/filepath"
)

// Cable builds the network of a lab of four nodes, and leaves it to the caller to
// run something in their namespaces.
func Cable(name string) (*Lab, error) {
	l, err := named(name)
	if err != nil {
		return nil, err
	}
	for n := range 4 {
		l.Members = append(l.Members, NodeName(n+1))
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(l.dir()), 0o700), os.Mkdir(l.dir(), 0o700)); err != nil {
		return nil, err
	}
	if err := inTurn(l.save, l.buildNetwork); err != nil {
		return nil, errors.Join(err, l.Down())
	}
	return l, nil
}
