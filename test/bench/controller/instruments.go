package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/discovery"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/cputime"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

type bench struct {
	*localrun.Stage
	ctx            context.Context
	controller     *exec.Cmd
	metricsAddress string
	count          int    // credentials so far
	keyStores      string // a file with the store "vault", which then holds the key; or ""
}

func (b *bench) startController() error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	b.metricsAddress = listener.Addr().String()
	listener.Close()
	b.controller, err = b.Run("controller", append(b.IssuanceFlags(), "--metrics-bind-address", b.metricsAddress, "--key-stores="+b.keyStores)...)
	return err
}

// each does count pieces of work, 16 at a time.
func (b *bench) each(count int, work func(int) error) error {
	var group errgroup.Group
	group.SetLimit(16)
	for i := range count {
		group.Go(func() error { return work(i) })
	}
	return group.Wait()
}

func (b *bench) until(done func() bool) error {
	return wait.PollUntilContextTimeout(b.ctx, 20*time.Millisecond, 10*time.Minute, true, func(context.Context) (bool, error) { return done(), nil })
}

// awaitIssued waits until the controller has issued count, and written their
// statuses. A scrape is work for it, so the fewer are left, the sooner the next one comes.
func (b *bench) awaitIssued(count int) error {
	return b.until(func() bool {
		text := b.scrape()
		left := float64(count) - sum(text, "sdjwt_credentials_issued_total", everyLine)
		time.Sleep(time.Duration(left) * time.Millisecond)
		return left == 0 && sum(text, "rest_client_requests_total", isUpdate) >= float64(count)
	})
}

func everyLine(string) bool { return true }

func isUpdate(line string) bool {
	return strings.Contains(line, `code="200"`) && strings.Contains(line, `method="PUT"`)
}

// sum adds up the samples of a metric in Prometheus's text that pass keep.
func sum(text []byte, name string, keep func(line string) bool) (total float64) {
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, name+"{") && keep(line) {
			value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			total += value
		}
	}
	return total
}

// scrape returns the controller's metrics, or nil while it does not answer.
func (b *bench) scrape() []byte {
	response, err := http.Get("http://" + b.metricsAddress + "/metrics")
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body) // a part counts for less, so the caller asks again
	return text
}

// metric reads one of them, at leisure. It is NaN without an answer.
func (b *bench) metric(name, label string) float64 {
	time.Sleep(500 * time.Millisecond)
	text := b.scrape()
	if text == nil {
		return math.NaN()
	}
	return sum(text, name, func(line string) bool { return strings.Contains(line, label) })
}

type writeCounts struct{ all, credentials float64 }

// writes reads the API server's own count of requests that change what the
// controller can write.
func (b *bench) writes() (counts writeCounts, _ error) {
	server, err := discovery.NewDiscoveryClientForConfig(b.Config)
	if err != nil {
		return counts, err
	}
	text, err := server.RESTClient().Get().AbsPath("/metrics").DoRaw(b.ctx)
	count := func(resources string) float64 {
		pattern := regexp.MustCompile(`resource="(` + resources + `)".*verb="(POST|PUT|PATCH|APPLY|DELETE)"`)
		return sum(text, "apiserver_request_total", pattern.MatchString)
	}
	return writeCounts{count("secrets|sdcredentials|statuslists|issuerkeys|events"), count("secrets|sdcredentials")}, err
}

// peakMiB returns the controller's highest resident size, or NaN off Linux.
func (b *bench) peakMiB() float64 {
	kB, err := cputime.PeakKB(b.controller.Process.Pid)
	if err != nil {
		return math.NaN()
	}
	return float64(kB) / 1024
}

const valid sdjwt.Reason = "Valid"

// verdict asks the verifier about a credential's token. It is "" without an answer.
func (b *bench) verdict(name string) sdjwt.Reason {
	var stored corev1.Secret
	if b.Client.Get(b.ctx, client.ObjectKey{Namespace: tenants, Name: name}, &stored) != nil {
		return ""
	}
	body := fmt.Sprintf(`{"presentation":%q}`, stored.Data["credential"])
	response, err := http.Post("http://"+b.Address+"/v1/verify/"+tenants+"/corp", "application/json", strings.NewReader(body))
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	var v struct{ Reason sdjwt.Reason }
	if json.NewDecoder(response.Body).Decode(&v) == nil && response.StatusCode == http.StatusOK {
		return valid
	}
	return v.Reason
}
