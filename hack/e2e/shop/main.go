// Command shop is the application in the pods of test/e2e. It knows nothing of credentials.
//
// With LISTEN it serves there, and answers with the headers that it got. With CALL and REPORT
// it calls that URL ten times a second, with METHOD if that is set, and writes a line for each
// call to that TCP address.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
)

var client = http.Client{Timeout: 20 * time.Second}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	var running sync.WaitGroup
	if address := os.Getenv("LISTEN"); address != "" {
		running.Go(func() { serve(ctx, address) })
	}
	if url := os.Getenv("CALL"); url != "" {
		running.Go(func() { callSteadily(ctx, url, os.Getenv("REPORT")) })
	}
	running.Wait()
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func serve(ctx context.Context, address string) {
	listener, err := net.Listen("tcp", address)
	must(err)
	server := &http.Server{Handler: routes(), Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	go func() { log.Print(server.Serve(listener)) }()
	<-ctx.Done()
	must(server.Shutdown(context.Background()))
}

func routes() http.Handler {
	var sick atomic.Bool
	grpcServer, states := grpc.NewServer(), health.NewServer()
	grpc_health_v1.RegisterHealthServer(grpcServer, states)
	mux := http.NewServeMux()
	mux.Handle("/grpc.health.v1.Health/", grpcServer)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) { _ = r.Header.Write(w) })
	mux.HandleFunc("/healthz", func(w http.ResponseWriter, _ *http.Request) {
		if sick.Load() {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	mux.HandleFunc("/sick/{is}", func(_ http.ResponseWriter, r *http.Request) {
		if sick.Store(r.PathValue("is") == "true"); sick.Load() {
			states.Shutdown()
		} else {
			states.Resume()
		}
	})
	// As a preStop hook, this serves on until the node has stopped sending new connections here.
	mux.HandleFunc("/drain", func(http.ResponseWriter, *http.Request) { time.Sleep(5 * time.Second) })
	mux.HandleFunc("/next", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, call(os.Getenv("NEXT"), http.Header{"Authorization": r.Header["Authorization"]}))
	})
	return mux
}

// callSteadily never tries a call again, but for what net/http does when a kept connection closes.
func callSteadily(ctx context.Context, url, address string) {
	report, err := net.Dial("tcp", address)
	must(err)
	for ctx.Err() == nil {
		_, err := fmt.Fprintln(report, os.Getenv("HOSTNAME"), call(url, nil))
		must(err)
		time.Sleep(100 * time.Millisecond)
	}
}

// call returns the status and the body, or else the error, as one line.
func call(url string, header http.Header) string {
	request, err := http.NewRequest(os.Getenv("METHOD"), url, nil)
	must(err)
	if request.Header = header; request.Method == http.MethodPost {
		request.Body = io.NopCloser(strings.NewReader("order"))
	}
	response, err := client.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(response.StatusCode, " ", strings.Join(strings.Fields(string(body)), " "))
}
