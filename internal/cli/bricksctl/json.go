package bricksctl

import (
	"encoding/json"
	"strconv"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// asJSON shows a message with every field, under its name in the API. Unlike
// protojson it keeps 64-bit counters numbers, as scripts expect.
type asJSON struct{ proto.Message }

func (m asJSON) MarshalJSON() ([]byte, error) { return appendMessage(nil, m.ProtoReflect()), nil }

func appendMessage(b []byte, message protoreflect.Message) []byte {
	b = append(b, '{')
	fields := message.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		if field.HasPresence() && !message.Has(field) {
			continue
		}
		b = append(appendString(separate(b), string(field.Name())), ':')
		switch value := message.Get(field); {
		case field.IsList():
			b = append(b, '[')
			for j := range value.List().Len() {
				b = appendValue(separate(b), value.List().Get(j))
			}
			b = append(b, ']')
		case field.IsMap():
			sorted := map[string]any{}
			for key, item := range value.Map().Range {
				sorted[key.String()] = item.Interface()
			}
			encoded, _ := json.Marshal(sorted) // of strings and numbers, which cannot fail
			b = append(b, encoded...)
		default:
			b = appendValue(b, value)
		}
	}
	return append(b, '}')
}

func separate(b []byte) []byte {
	if last := b[len(b)-1]; last == '{' || last == '[' {
		return b
	}
	return append(b, ',')
}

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
