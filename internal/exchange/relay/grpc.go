package relay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
)

const grpcType = "application/grpc"

// gRPC's status codes.
const (
	grpcPermissionDenied = "7"
	grpcUnavailable      = "14"
	grpcUnauthenticated  = "16"
)

var grpcCodes = map[int]string{http.StatusUnauthorized: grpcUnauthenticated, http.StatusForbidden: grpcPermissionDenied}

// IsGRPC reports whether a request is a gRPC call. gRPC-Web is ordinary HTTP.
func IsGRPC(r *http.Request) bool {
	return r.ProtoMajor == 2 && r.Method == http.MethodPost && hasGRPCType(r)
}

// hasGRPCType is all that tells in a client's request, whose version is always 1.1.
func hasGRPCType(r *http.Request) bool {
	rest, ok := strings.CutPrefix(r.Header.Get("Content-Type"), grpcType)
	return ok && (rest == "" || rest[0] == '+' || rest[0] == ';')
}

// IsUnauthorized reports whether a response is 401, or gRPC's equal of that.
func IsUnauthorized(response *http.Response) bool {
	return response.StatusCode == http.StatusUnauthorized || response.Header.Get("Grpc-Status") == grpcUnauthenticated
}

// Error is [http.Error], but gives a gRPC caller the matching status with the message.
func Error(w http.ResponseWriter, r *http.Request, message string, status int) {
	if !IsGRPC(r) {
		http.Error(w, message, status)
		return
	}
	w.Header().Set("Content-Type", grpcType)
	w.Header().Set("Grpc-Status", cmp.Or(grpcCodes[status], grpcUnavailable))
	w.Header().Set("Grpc-Message", grpcText(message))
	w.WriteHeader(http.StatusOK)
}

// grpcText percent-encodes all but printable ASCII.
func grpcText(message string) string {
	var text strings.Builder
	for _, b := range []byte(message) {
		if b < ' ' || b > '~' || b == '%' {
			fmt.Fprintf(&text, "%%%02X", b)
		} else {
			text.WriteByte(b)
		}
	}
	return text.String()
}

// A grpcBody ends a stream that breaks off with a status that says so. A reset would reach the
// client as Internal, which it does not retry.
type grpcBody struct {
	io.ReadCloser
	response *http.Response
	relay    string
}

func (b *grpcBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err == nil || err == io.EOF {
		return n, err
	}
	cut, ok := errors.AsType[Cut](context.Cause(b.response.Request.Context()))
	if !ok {
		cut.Message = b.relay + ": the stream broke off"
	}
	b.response.Trailer = http.Header{"Grpc-Status": {cmp.Or(grpcCodes[cut.Status], grpcUnavailable)}, "Grpc-Message": {grpcText(cut.Message)}}
	return n, io.EOF
}
