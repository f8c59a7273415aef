package bricksctl_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"path"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/bricks/bricks/internal/cli/client"
)

// fakeNode serves every method of the API from a script, and logs the requests.
type fakeNode struct {
	// answers holds, by method name, what the next calls get. The last answer is repeated. An answer is
	// a response in the protobuf text format, or "error CODE MESSAGE". A stream's items are separated by " | ".
	answers map[string][]string
	log     io.Writer
}

// start serves the API in memory until the test ends, and returns the function that connects to it.
func (n *fakeNode) start(t *testing.T) client.Dial {
	listener := bufconn.Listen(1 << 16)
	server := grpc.NewServer(grpc.UnknownServiceHandler(n.serve))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }
}

// serve handles one call of any method.
func (n *fakeNode) serve(_ any, stream grpc.ServerStream) error {
	fullName, _ := grpc.MethodFromServerStream(stream)
	name := path.Base(fullName)
	found, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(strings.ReplaceAll(fullName[1:], "/", ".")))
	if err != nil {
		return err
	}
	method := found.(protoreflect.MethodDescriptor)
	request := newMessage(method.Input())
	if err := stream.RecvMsg(request); err != nil {
		return err
	}
	fmt.Fprintf(n.log, "> %s %s\n", name, stableText(request))
	for item := range strings.SplitSeq(n.nextAnswer(name), " | ") {
		if failure, fails := strings.CutPrefix(item, "error "); fails {
			return parseError(failure)
		}
		response := newMessage(method.Output())
		if err := prototext.Unmarshal([]byte(item), response); err != nil {
			return err
		}
		if err := stream.SendMsg(response); err != nil {
			return err
		}
	}
	return nil
}

// nextAnswer takes a method's next answer from the script. With none, the response is empty.
func (n *fakeNode) nextAnswer(method string) string {
	answers := n.answers[method]
	if len(answers) == 0 {
		return ""
	}
	if len(answers) > 1 {
		n.answers[method] = answers[1:]
	}
	return answers[0]
}

func newMessage(descriptor protoreflect.MessageDescriptor) proto.Message {
	messageType, _ := protoregistry.GlobalTypes.FindMessageByName(descriptor.FullName()) // package api registers them all
	return messageType.New().Interface()
}

// parseError turns text such as "NOT_FOUND no such session" into a gRPC error.
func parseError(text string) error {
	name, message, _ := strings.Cut(text, " ")
	var code codes.Code
	if err := code.UnmarshalJSON([]byte(`"` + name + `"`)); err != nil {
		return err
	}
	return status.Error(code, message)
}

// stableText formats a request so that it is the same in every run: without protojson's random
// spaces, and with a placeholder for the request ID.
func stableText(request proto.Message) string {
	message := request.ProtoReflect()
	if id := message.Descriptor().Fields().ByName("request_id"); id != nil && message.Has(id) {
		message.Set(id, protoreflect.ValueOfString("ID"))
	}
	encoded, _ := protojson.Marshal(request)
	var compact bytes.Buffer
	_ = json.Compact(&compact, encoded)
	return compact.String()
}
