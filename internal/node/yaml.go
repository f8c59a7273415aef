package node

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxYAMLNodes stops aliases from blowing a small file up.
const maxYAMLNodes = 100_000

// decodeYAML fills the struct that into points to. The library's own decoding
// names Go types in its errors; this names the line, the field and what belongs there.
func decodeYAML(text []byte, into any) error {
	var root, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&root); errors.Is(err, io.EOF) {
		return errors.New("the file is empty")
	} else if err != nil && bytes.ContainsAny(text, "\t\u00a0") {
		return fmt.Errorf("%w; the file has tabs or no-break spaces, and YAML needs plain spaces", err)
	} else if err != nil {
		return err
	}
	if err := decoder.Decode(&second); !errors.Is(err, io.EOF) && (err != nil || second.Content[0].Tag != "!!null") {
		return errors.New("the file holds more than one YAML document; remove the second ---")
	}
	return (&yamlWalk{}).decode(root.Content[0], reflect.ValueOf(into).Elem(), "")
}

type yamlWalk struct{ visited int }

func mistake(node *yaml.Node, path, format string, args ...any) error {
	return fmt.Errorf("line %d: %s: %s", node.Line, cmp.Or(path, "the file"), fmt.Sprintf(format, args...))
}

func (w *yamlWalk) resolve(node *yaml.Node) (*yaml.Node, error) {
	if w.visited++; w.visited > maxYAMLNodes {
		return nil, errors.New("its aliases expand too far")
	}
	if node.Kind == yaml.AliasNode {
		return w.resolve(node.Alias)
	}
	return node, nil
}

func (w *yamlWalk) decode(node *yaml.Node, into reflect.Value, path string) error {
	node, err := w.resolve(node)
	if err != nil || node.Tag == "!!null" {
		return err
	}
	switch into.Kind() {
	case reflect.Struct:
		return w.decodeStruct(node, into, path)
	case reflect.Map:
		into.Set(reflect.MakeMap(into.Type()))
		return w.flatten(node, into.Interface().(map[string]string), path, "")
	case reflect.Slice:
		items := node.Content
		if node.Kind != yaml.SequenceNode { // a list of one may go without brackets
			items = []*yaml.Node{node}
		}
		into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
		for i, item := range items {
			err = errors.Join(err, w.decode(item, into.Index(i), fmt.Sprintf("%s[%d]", path, i)))
		}
		return err
	}
	if node.Kind != yaml.ScalarNode {
		return mistake(node, path, "give one value, not a list or a section")
	}
	text := strings.TrimSpace(node.Value)
	if into.Kind() == reflect.String {
		into.SetString(text)
		return nil
	}
	number, err := strconv.ParseInt(text, 10, 32)
	if err != nil {
		return mistake(node, path, "%.64q is not a whole number", text)
	}
	into.SetInt(number)
	return nil
}

// fields calls visit for each key of a section, spelled in the usual way.
func fields(node *yaml.Node, path string, visit func(key *yaml.Node, name string, value *yaml.Node) error) (err error) {
	if node.Kind != yaml.MappingNode {
		return mistake(node, path, "this must be a section of `name: value` lines")
	}
	seen := map[string]bool{}
	for pair := range slices.Chunk(node.Content, 2) {
		name := strings.NewReplacer("-", "_", " ", "_").Replace(strings.ToLower(strings.TrimSpace(pair[0].Value)))
		if seen[name] {
			err = errors.Join(err, mistake(pair[0], join(path, name), "it is given twice"))
		} else {
			err = errors.Join(err, visit(pair[0], name, pair[1]))
		}
		seen[name] = true
	}
	return err
}

func join(path, name string) string { return strings.Trim(path+"."+name, ".") }

func (w *yamlWalk) decodeStruct(node *yaml.Node, into reflect.Value, path string) error {
	var names []string
	for i := range into.NumField() {
		name, _, _ := strings.Cut(into.Type().Field(i).Tag.Get("yaml"), ",")
		names = append(names, name)
	}
	return fields(node, path, func(key *yaml.Node, name string, value *yaml.Node) error {
		i := slices.Index(names, name)
		if i < 0 {
			return mistake(key, path, "there is no field %.64q; there are %s", key.Value, strings.Join(names, ", "))
		}
		return w.decode(value, into.Field(i), join(path, name))
	})
}

// flatten turns nested sections into dotted names, and lists into commas.
func (w *yamlWalk) flatten(node *yaml.Node, into map[string]string, path, prefix string) error {
	return fields(node, join(path, prefix), func(key *yaml.Node, name string, value *yaml.Node) error {
		name = join(prefix, name)
		value, err := w.resolve(value)
		switch _, repeated := into[name]; {
		case err != nil || value.Tag == "!!null":
			return err
		case repeated:
			return mistake(key, join(path, name), "it is given twice")
		case value.Kind == yaml.MappingNode && prefix == "":
			return w.flatten(value, into, path, name)
		}
		var items []string
		err = w.decode(value, reflect.ValueOf(&items).Elem(), join(path, name))
		into[name] = strings.Join(items, ",")
		return err
	})
}
