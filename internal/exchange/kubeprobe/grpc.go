package kubeprobe

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net/http"

	"google.golang.org/protobuf/encoding/protowire"
)

// GRPC is a probe that passes if grpc.health.v1 says that a service is serving.
type GRPC struct {
	Service string `json:"service"`
}

const (
	// frameHeader is a byte that marks compression, and four for the message's length.
	frameHeader = 5
	// onlyField is the number of a request's service, and of a response's status.
	onlyField = 1
	serving   = 1
)

// checkHealth makes that one call by hand, since a gRPC library would double the sidecar's size.
func (p *prober) checkHealth(ctx context.Context, action *GRPC) (int, error) {
	message := protowire.AppendString(protowire.AppendTag(nil, onlyField, protowire.BytesType), action.Service)
	frame := append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+p.address(ctx)+"/grpc.health.v1.Health/Check", bytes.NewReader(frame))
	if err != nil {
		return 0, err
	}
	request.Header = http.Header{"Content-Type": {"application/grpc"}, "Te": {"trailers"}, "User-Agent": {"kube-probe/sdjwt"}}
	response, err := p.h2c.RoundTrip(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxBody))
	if response.Trailer.Get("Grpc-Status") != "0" || !saysServing(body) {
		return http.StatusServiceUnavailable, err
	}
	return http.StatusOK, err
}

// saysServing reads a body that holds one HealthCheckResponse.
func saysServing(body []byte) bool {
	if len(body) < frameHeader || body[0] != 0 || int(binary.BigEndian.Uint32(body[1:])) != len(body)-frameHeader {
		return false
	}
	var status uint64
	for rest := body[frameHeader:]; len(rest) > 0; {
		number, kind, length := protowire.ConsumeField(rest)
		if length < 0 {
			return false
		}
		if number == onlyField && kind == protowire.VarintType {
			_, _, tag := protowire.ConsumeTag(rest)
			status, _ = protowire.ConsumeVarint(rest[tag:])
		}
		rest = rest[length:]
	}
	return status == serving
}
