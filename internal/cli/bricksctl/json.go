package bricksctl

import (
	"encoding/json"
	"strconv"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// jsonMessage encodes a message of the API for -o json, with the field names of the .proto file. It leaves out
// only optional fields and messages that are unset. Unlike protojson it writes 64-bit counters as numbers,
// as scripts expect.
type jsonMessage struct{ proto.Message }

func (m jsonMessage) MarshalJSON() ([]byte, error) { return appendMessage(nil, m.ProtoReflect()), nil }

// appendMessage appends a message as a JSON object, with the fields in the order of their declaration.
func appendMessage(b []byte, message protoreflect.Message) []byte {
	b = append(b, '{')
	fields := message.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		if field.HasPresence() && !message.Has(field) {
			continue
		}
		b = append(appendString(appendComma(b), string(field.Name())), ':')
		switch value := message.Get(field); {
		case field.IsList():
			b = append(b, '[')
			for j := range value.List().Len() {
				b = appendValue(appendComma(b), value.List().Get(j))
			}
			b = append(b, ']')
		case field.IsMap():
			entries := map[string]any{} // encoding/json sorts the keys
			for key, item := range value.Map().Range {
				entries[key.String()] = item.Interface()
			}
			encoded, _ := json.Marshal(entries) // cannot fail for strings and numbers
			b = append(b, encoded...)
		default:
			b = appendValue(b, value)
		}
	}
	return append(b, '}')
}

// appendComma appends a comma, unless an object or an array has only just begun.
func appendComma(b []byte) []byte {
	if last := b[len(b)-1]; last == '{' || last == '[' {
		return b
	}
	return append(b, ',')
}

// appendValue appends a message, a string, a boolean or an unsigned number. The API's responses have no other types.
func appendValue(b []byte, value protoreflect.Value) []byte {
	switch v := value.Interface().(type) {
	case protoreflect.Message:
		return appendMessage(b, v)
	case string:
		return appendString(b, v)
	case bool:
		return strconv.AppendBool(b, v)
	default:
		return strconv.AppendUint(b, value.Uint(), 10)
	}
}

func appendString(b []byte, text string) []byte {
	encoded, _ := json.Marshal(text)
	return append(b, encoded...)
}
