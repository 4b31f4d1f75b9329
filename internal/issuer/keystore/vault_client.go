package keystore

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"

	"golang.org/x/sync/singleflight"
)

// maxVaultAnswer has room for a key with some thousand versions.
const maxVaultAnswer = 8 << 20

// A vaultClient makes authenticated calls. Vault's own Go client would add 14 modules
// for three calls, and takes a token from the environment unasked.
type vaultClient struct {
	vaultSettings
	logins singleflight.Group

	mu    sync.Mutex
	files tlsFiles // what http was made from
	http  *http.Client
	login loginState
}

// tlsFiles holds the text of caFile, certFile and keyFile.
type tlsFiles struct{ authority, certificate, key string }

func (f tlsFiles) config() (*tls.Config, error) {
	config := new(tls.Config)
	if f.authority != "" {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(f.authority)) {
			return nil, errors.New("vault.caFile: it holds no certificate in PEM")
		}
	}
	if f.certificate != "" {
		pair, err := tls.X509KeyPair([]byte(f.certificate), []byte(f.key))
		if err != nil {
			return nil, fmt.Errorf("vault.certFile: with vault.keyFile it must be a certificate and its key in PEM: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

// readFile returns "" only for a field that is not given.
func readFile(field, path string) (string, error) {
	if path == "" {
		return "", nil
	}
	text, err := os.ReadFile(path)
	if err != nil { // the path is left out, since it may be a secret that was put in the wrong field
		return "", fmt.Errorf("%s: its file cannot be read: %w", field, errors.Unwrap(err))
	}
	return string(text) + "\n", nil
}

func newVaultClient(s vaultSettings) (*vaultClient, error) {
	c := &vaultClient{vaultSettings: s}
	_, err := c.httpClient()
	return c, err
}

// httpClient follows the TLS files, so that a new authority or certificate needs no restart.
func (c *vaultClient) httpClient() (*http.Client, error) {
	authority, caErr := readFile("vault.caFile", c.CAFile)
	certificate, certErr := readFile("vault.certFile", c.CertFile)
	key, keyErr := readFile("vault.keyFile", c.KeyFile)
	if err := cmp.Or(caErr, certErr, keyErr); err != nil {
		return nil, err
	}
	files := tlsFiles{authority, certificate, key}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.http != nil && files == c.files {
		return c.http, nil
	}
	config, err := files.config()
	if err != nil {
		return nil, err
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig, transport.MaxIdleConnsPerHost = config, 32
	// Without pings, HTTP/2 would stay on a connection whose other end is gone.
	transport.HTTP2 = &http.HTTP2Config{SendPingTimeout: DefaultTimeout, PingTimeout: DefaultTimeout}
	// A redirect would carry the token to an address that the administrator never named.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	c.files, c.http = files, &http.Client{Transport: transport, CheckRedirect: stay}
	return c.http, nil
}

// reconnect gives up a client's connections. They may lead to a node that is sealed or stuck, and
// a balancer sends only new ones elsewhere.
func (c *vaultClient) reconnect(client *http.Client) {
	client.CloseIdleConnections()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.http == client {
		c.http = nil
	}
}

// call tries once more with a new token if Vault refuses the one that it has.
func (c *vaultClient) call(ctx context.Context, method, path string, request, answer any) error {
	token, err := c.token(ctx, "")
	if err != nil {
		return err
	}
	err = c.send(ctx, method, path, token, token, request, answer)
	if refusal, ok := errors.AsType[*vaultRefusal](err); !ok || refusal.status != http.StatusForbidden {
		return err
	}
	fresh, tokenErr := c.token(ctx, token)
	if tokenErr != nil || fresh == token {
		return cmp.Or(tokenErr, err)
	}
	return c.send(ctx, method, path, fresh, fresh, request, answer)
}

// send makes one request. No error quotes secret, even if the answer does.
func (c *vaultClient) send(ctx context.Context, method, path, token, secret string, request, answer any) error {
	client, err := c.httpClient()
	if err != nil {
		return err
	}
	var body []byte
	if request != nil {
		if body, err = json.Marshal(request); err != nil {
			return err
		}
	}
	r, err := http.NewRequestWithContext(ctx, method, c.Address+"/v1/"+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	for name, value := range map[string]string{"X-Vault-Request": "true", "X-Vault-Token": token, "X-Vault-Namespace": c.Namespace} {
		if value != "" {
			r.Header.Set(name, value)
		}
	}
	response, err := client.Do(r)
	if err == nil {
		defer response.Body.Close()
		body, err = io.ReadAll(io.LimitReader(response.Body, maxVaultAnswer))
	}
	if err != nil || response.StatusCode != http.StatusOK && response.StatusCode/100 != 4 {
		c.reconnect(client)
	}
	switch {
	case err != nil:
		return cmp.Or(networkCause(err), errors.New(redact(err.Error(), secret)))
	case response.StatusCode != http.StatusOK:
		return newVaultRefusal(method+" "+path, response.StatusCode, body, secret)
	case json.Unmarshal(body, answer) != nil:
		return fmt.Errorf("its answer to %s %s is not Vault's", method, path)
	}
	return nil
}

// A vaultRefusal is an answer other than 200.
type vaultRefusal struct {
	request   string
	status    int
	fromVault bool // and not from a proxy in front of it
	text      string
}

func newVaultRefusal(request string, status int, body []byte, secret string) *vaultRefusal {
	var answer struct{ Errors []string }
	_ = json.Unmarshal(body, &answer) // any other body is not shown
	text := redact(strings.Join(answer.Errors, "; "), secret)
	return &vaultRefusal{request, status, answer.Errors != nil, text}
}

// noSuchObject tells a missing key from a missing mount, for which Vault gives a reason.
func (r *vaultRefusal) noSuchObject() bool {
	return r.status == http.StatusNotFound && r.fromVault && r.text == ""
}

func (r *vaultRefusal) Error() string {
	return strings.TrimSuffix(fmt.Sprintf("it answers %s with %d %s: %s", r.request, r.status, http.StatusText(r.status), r.text), ": ")
}

// redact makes one short line of another's text, without secret.
func redact(text, secret string) string {
	return fmt.Sprintf("%.300s", strings.Join(strings.Fields(strings.ReplaceAll(text, secret, "(redacted)")), " "))
}
