package endpoints

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

// grpcService tells a caller its team, and echoes a stream until it hears "stop".
type grpcService struct {
	pb.UnimplementedTestServiceServer
}

func (grpcService) UnaryCall(ctx context.Context, r *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	told := append(metadata.ValueFromIncomingContext(ctx, "x-team"), metadata.ValueFromIncomingContext(ctx, "authorization")...)
	return &pb.SimpleResponse{Username: strings.Join(told, ","), Payload: r.Payload}, grpc.SetTrailer(ctx, metadata.Pairs("cost", "3"))
}

func (grpcService) FullDuplexCall(stream pb.TestService_FullDuplexCallServer) error {
	for {
		request, err := stream.Recv()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case string(request.Payload.Body) == "stop":
			return status.Error(codes.Aborted, "stopped")
		}
		if err := stream.Send(&pb.StreamingOutputCallResponse{Payload: request.Payload}); err != nil {
			return err
		}
	}
}

func newGRPCServer(t *testing.T) *grpc.Server {
	server := grpc.NewServer()
	pb.RegisterTestServiceServer(server, grpcService{})
	t.Cleanup(server.Stop)
	return server
}

func serveGRPC(t *testing.T) (url string) {
	server, listener := newGRPCServer(t), testserver.Listen(t)
	go func() { _ = server.Serve(listener) }() // it ends with the test
	return "http://" + listener.Addr().String()
}

func dialGRPC(t *testing.T, address string) pb.TestServiceClient {
	connection, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	t.Cleanup(func() { must(t, connection.Close()) })
	return pb.NewTestServiceClient(connection)
}

func wantStatus(t *testing.T, err error, code codes.Code, message string) {
	t.Helper()
	if got := status.Convert(err); got.Code() != code || !strings.Contains(got.Message(), message) {
		t.Fatalf("got %v, want %s with %q", err, code, message)
	}
}

func TestGRPCGoesFromClientToProxyToGuardToServer(t *testing.T) {
	s := newGuarding(t)
	for name, proxy := range s.pairs(serveGRPC(t)) {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(metadata.AppendToOutgoingContext(t.Context(), "x-team", "forged"), time.Minute)
			defer cancel()
			client, large := dialGRPC(t, proxy), &pb.Payload{Body: make([]byte, 3<<20)}
			var trailer metadata.MD
			response, err := client.UnaryCall(ctx, &pb.SimpleRequest{Payload: large}, grpc.Trailer(&trailer))
			must(t, err)
			if response.Username != "shop" || len(response.Payload.Body) != len(large.Body) || len(trailer["cost"]) != 1 {
				t.Errorf("the server was told %q, and sent %d bytes and %v", response.Username, len(response.Payload.Body), trailer)
			}
			for range 100 { // an answer of headers alone must never be split
				_, err = client.EmptyCall(ctx, &pb.Empty{})
				wantStatus(t, err, codes.Unimplemented, "EmptyCall")
			}

			stream := converseInGRPC(ctx, t, client)
			must(t, stream.CloseSend())
			if _, err := stream.Recv(); !errors.Is(err, io.EOF) {
				t.Errorf("a stream that the client ends: %v", err)
			}
			stream = converseInGRPC(ctx, t, client)
			must(t, stream.Send(saying("stop")))
			_, err = stream.Recv()
			wantStatus(t, err, codes.Aborted, "stopped")
		})
	}
}

// StreamingInputCall never reads.
func (grpcService) StreamingInputCall(stream pb.TestService_StreamingInputCallServer) error {
	<-stream.Context().Done()
	return nil
}

func TestGRPCStreamsHoldUpNoOtherCallOfTheirChannel(t *testing.T) {
	s := newGuarding(t)
	for name, proxy := range s.pairs(serveGRPC(t)) {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			client := dialGRPC(t, proxy)
			upload, err := client.StreamingInputCall(ctx)
			must(t, err)
			sent := make(chan struct{})
			go func() {
				for upload.Send(&pb.StreamingInputCallRequest{Payload: &pb.Payload{Body: make([]byte, 64<<10)}}) == nil {
					select {
					case sent <- struct{}{}:
					case <-ctx.Done():
					}
				}
			}()
			for stalled := false; !stalled; {
				select {
				case <-sent:
				case <-time.After(time.Second):
					stalled = true
				}
			}
			for range 300 {
				converseInGRPC(ctx, t, client)
			}
		})
	}
}

func saying(word string) *pb.StreamingOutputCallRequest {
	return &pb.StreamingOutputCallRequest{Payload: &pb.Payload{Body: []byte(word)}}
}

func converseInGRPC(ctx context.Context, t *testing.T, client pb.TestServiceClient) pb.TestService_FullDuplexCallClient {
	stream, err := client.FullDuplexCall(ctx)
	must(t, err)
	for _, word := range []string{"ping", "pong"} {
		must(t, stream.Send(saying(word)))
		if heard, err := stream.Recv(); err != nil || string(heard.Payload.Body) != word {
			t.Fatalf("heard %v, %v; want %s", heard, err, word)
		}
	}
	return stream
}

func TestGRPCCallersGetTheMatchingStatus(t *testing.T) {
	s := newGuardingWith(t, func(s *spec) { s.RequiredClaims = []string{"roles"} })
	guard, err := workload.NewGuard(workload.GuardOptions{Dir: s.policyMount()})
	must(t, err)
	wrapped := httptest.NewUnstartedServer(guard.Wrap(newGRPCServer(t)))
	wrapped.Config.Protocols = new(http.Protocols)
	wrapped.Config.Protocols.SetUnencryptedHTTP2(true)
	wrapped.Start()
	defer wrapped.Close()

	var trailer metadata.MD
	call := func(address, presentation string) error {
		ctx := metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+presentation)
		_, err := dialGRPC(t, address).UnaryCall(ctx, &pb.SimpleRequest{}, grpc.Trailer(&trailer))
		return err
	}
	credential, guards := s.corp.Issue(testissuer.Claims()), []string{s.guardBefore(serveGRPC(t)), wrapped.Listener.Addr().String()}
	for _, address := range guards {
		presentation := credential.Present()
		must(t, call(address, presentation))
		wantStatus(t, call(address, presentation), codes.Unauthenticated, "Replayed: ")
		if challenge := strings.Join(trailer["www-authenticate"], ""); !strings.Contains(challenge, `error_description="Replayed"`) {
			t.Errorf("the challenge, by which a pod knows to fetch anew, is %q", challenge)
		}
		wantStatus(t, call(s.proxyTo("http://"+address), ""), codes.PermissionDenied, "ClaimMissing: ")
	}
	wantStatus(t, call(s.proxyTo("http://"+testserver.FreeAddress(t)), ""), codes.Unavailable, "sdjwt proxy: ")
	must(t, s.stop())
	for _, address := range guards {
		wantStatus(t, call(address, credential.Present()), codes.Unavailable, "Unavailable: ")
	}
}
