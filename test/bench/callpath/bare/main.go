// Command bare is the floor of the sidecars: a plain httputil.ReverseProxy in HTTP/1.1. With
// -ask it makes one more request, over HTTPS, before it passes a call on.
package main

import (
	"crypto/tls"
	"crypto/x509"
	"flag"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"sync"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
)

func main() {
	listen := flag.String("listen", "", "the address to serve on")
	upstream := flag.String("upstream", "", "the service's URL")
	ask := flag.String("ask", "", "the URL of the extra request")
	caFile := flag.String("ca-file", "", "the authority of those URLs' certificates")
	tlsDir := flag.String("tls-dir", "", "a folder with tls.crt and tls.key, to serve HTTPS")
	pooled := flag.Bool("pool", false, "reuse the buffers that answers are copied through")
	flag.Parse()

	target, err := url.Parse(*upstream)
	if err != nil {
		log.Fatal(err)
	}
	authority, err := os.ReadFile(*caFile)
	if err != nil {
		log.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(authority)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, MaxIdleConnsPerHost: 256}
	proxy := httputil.NewSingleHostReverseProxy(target)
	if proxy.Transport = transport; *pooled {
		proxy.BufferPool = &buffers{sync.Pool{New: func() any { return new(buffer) }}}
	}

	handler := http.Handler(proxy)
	if *ask != "" {
		handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if err := askFirst(transport, *ask, r); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
			proxy.ServeHTTP(w, r)
		})
	}
	if *tlsDir != "" {
		log.Fatal(http.ListenAndServeTLS(*listen, filepath.Join(*tlsDir, "tls.crt"), filepath.Join(*tlsDir, "tls.key"), handler))
	}
	log.Fatal(http.ListenAndServe(*listen, handler))
}

type buffer = [32 << 10]byte

type buffers struct{ pool sync.Pool }

func (b *buffers) Get() []byte     { return b.pool.Get().(*buffer)[:] }
func (b *buffers) Put(used []byte) { b.pool.Put((*buffer)(used)) }

func askFirst(transport http.RoundTripper, url string, call *http.Request) error {
	request, err := http.NewRequestWithContext(call.Context(), http.MethodPost, url, nil)
	if err != nil {
		return err
	}
	request.Header = http.Header{
		"Authorization": call.Header["Authorization"], guardapi.MethodHeader: {call.Method}, guardapi.PathHeader: {call.URL.Path},
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return err
}
