package endpoints

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/cputime"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

// upload sends a whole body before it reads, as Python's clients do.
func upload(t *testing.T, address, path string, size int) answer {
	conn, err := net.Dial("tcp", address)
	must(t, err)
	defer conn.Close()
	if _, err := fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s", path, size, make([]byte, size)); err != nil {
		return answer{body: err.Error()}
	}
	return readAnswer(conn)
}

func readAnswer(conn net.Conn) answer {
	_ = conn.SetReadDeadline(time.Now().Add(time.Minute)) // the read fails if this does
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body) // the test misses its text
	return answer{response.StatusCode, response.Header, string(body)}
}

func TestAnAnswerToAnUploadThatNobodyReadsArrives(t *testing.T) {
	s := newGuarding(t)
	service := s.service(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprint(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 9\r\n\r\ntoo large")
		conn.Close()
	})
	guard := s.guardBefore("http://" + service)
	var callers sync.WaitGroup
	check := func(address, path string, status int, text string) {
		callers.Go(func() {
			for range 5 {
				if err := upload(t, address, path, 8<<20).is(status, text); err != nil {
					t.Error(err)
				}
			}
		})
	}
	check(guard, "/", http.StatusUnauthorized, `"reason":"Malformed"`)
	check(s.proxyTo("http://"+service), "/", http.StatusRequestEntityTooLarge, "too large")
	for _, proxy := range s.pairs("http://" + service) {
		check(proxy, "/", http.StatusRequestEntityTooLarge, "too large")
		check(proxy, "/admin", http.StatusForbidden, `"reason":"RuleFailed"`)
	}
	callers.Wait()
}

func TestASilentUploadIsRefusedWithoutItsBody(t *testing.T) {
	s := newGuarding(t)
	conn, err := net.Dial("tcp", s.guardBefore("http://"+s.service(describeCall)))
	must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n")
	must(t, readAnswer(conn).is(http.StatusUnauthorized, `"reason":"Malformed"`))
	if _, err := io.ReadAll(conn); err != nil {
		t.Error("the guard keeps the connection: ", err)
	}
}

func TestATCPProbeLeavesNoLineInTheLog(t *testing.T) {
	s := newGuarding(t)
	guard := s.runSidecar(s.guardArgs("http://"+s.service(describeCall), "--tls-dir", s.tlsDir)...)
	probe, err := net.Dial("tcp", guard.address)
	must(t, err)
	must(t, probe.(*net.TCPConn).CloseWrite())
	_, _ = io.ReadAll(probe) // until the guard has dealt with it
	must(t, probe.Close())
	must(t, s.get(guard.url()).is(http.StatusBadRequest, "HTTPS server"))
	must(t, guard.stop())
	if log := guard.log(); strings.Count(log, "TLS handshake error") != 1 || !strings.Contains(log, "an HTTP request") {
		t.Error(log)
	}
}

// peakMiB returns the most memory that a process has had so far.
func (c *sidecar) peakMiB(t *testing.T) int {
	kB, err := cputime.PeakKB(c.pid)
	if err != nil {
		t.Skip("skipped: this system does not tell a process's memory: ", err)
	}
	return kB >> 10
}

func (c *sidecar) growsByLessThan(t *testing.T, limit int, during func()) {
	t.Helper()
	before := c.peakMiB(t)
	during()
	grown := c.peakMiB(t) - before
	if t.Logf("it grew by %d MiB", grown); grown >= limit {
		t.Fail()
	}
}

func TestSlowCallersWithHugeHeadersTakeLittleAndStopNobody(t *testing.T) {
	s := newGuarding(t)
	service := "http://" + s.service(describeCall)
	var tiny strings.Builder
	for i := 0; tiny.Len() < 1e6; i++ {
		fmt.Fprintf(&tiny, "%x:\r\n", i)
	}
	for name, headers := range map[string]string{"one": "X-Large: " + strings.Repeat("a", 1e6), "many": tiny.String()} {
		t.Run(name, func(t *testing.T) {
			guard := s.runProgram(programs.Current(t, "sdjwt-sidecar"), nil, s.guardArgs(service)...)
			proxy := "http://" + s.proxyTo(guard.url())
			guard.growsByLessThan(t, 64, func() {
				callers := make([]net.Conn, 200)
				for i := range callers {
					var err error
					callers[i], err = net.Dial("tcp", guard.address)
					must(t, err)
					defer callers[i].Close()
					fmt.Fprint(callers[i], "GET / HTTP/1.1\r\nHost: localhost\r\n")
				}
				for sent, part := 0, 20_000; sent+part <= len(headers); sent += part {
					for _, caller := range callers {
						_, _ = io.WriteString(caller, headers[sent:sent+part]) // the guard cuts them off
					}
					must(t, s.get(proxy).is(http.StatusOK, "team=shop"))
				}
			})
			must(t, s.get(proxy, "Cookie: "+strings.Repeat("a", 60<<10)).is(http.StatusOK, "team=shop"))
			must(t, s.get(proxy, "Cookie: "+strings.Repeat("a", 80<<10)).is(http.StatusRequestHeaderFieldsTooLarge, ""))
		})
	}
}

func TestUnreadDownloadsTakeLittleAndStopNobody(t *testing.T) {
	s := newGuarding(t)
	var written atomic.Int64
	service := s.service(func(w http.ResponseWriter, r *http.Request) {
		for part, err := bytes.Repeat([]byte("a"), 64<<10), error(nil); err == nil && r.URL.Path == "/large"; written.Add(1) {
			_, err = w.Write(part)
		}
	})
	proxy := s.runProgram(programs.Current(t, "sdjwt-sidecar"), nil, s.proxyArgs("h2c://"+service)...)
	client := plainClient(t, true)
	client.Transport.(*http.Transport).HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10}
	proxy.growsByLessThan(t, 64, func() {
		for range 60 {
			response, err := client.Get(proxy.url() + "/large")
			must(t, err)
			defer response.Body.Close()
		}
		before := int64(-1)
		testcluster.Eventually(t, func() error {
			must(t, s.get(proxy.url()).is(http.StatusOK, ""))
			if last := before; last != written.Load() {
				before = written.Load()
				return fmt.Errorf("the service still writes, at part %d", before)
			}
			return nil
		})
	})
}

func TestACallerThatReadsNoRefusalsIsCutOff(t *testing.T) {
	s := newGuarding(t)
	conn, err := net.Dial("tcp", s.guardBefore("http://"+s.service(describeCall)))
	must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, http2.ClientPreface)
	frames := http2.NewFramer(conn, conn)
	must(t, frames.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize}))
	var get bytes.Buffer
	for _, field := range [][2]string{{":method", "GET"}, {":scheme", "http"}, {":path", "/"}} {
		must(t, hpack.NewEncoder(&get).WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}))
	}
	for stream := uint32(1); stream < 800; stream += 2 {
		_ = frames.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: get.Bytes(), EndStream: true, EndHeaders: true}) // it is cut off
	}
	must(t, conn.SetReadDeadline(time.Now().Add(time.Minute)))
	for {
		switch frame, err := frames.ReadFrame(); {
		case errors.Is(err, os.ErrDeadlineExceeded):
			t.Fatal("the guard still holds its refusals")
		case err != nil || frame.Header().Type == http2.FrameRSTStream:
			return
		case frame.Header().Type == http2.FrameSettings && !frame.(*http2.SettingsFrame).IsAck():
			if size, _ := frame.(*http2.SettingsFrame).Value(http2.SettingMaxFrameSize); size > 16<<10 {
				t.Errorf("a frame's header alone makes the guard set %d bytes aside", size)
			}
		}
	}
}

func TestAServiceThatHangsUpDuringAPausedUploadGives502(t *testing.T) {
	s := newGuarding(t)
	service := s.service(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		conn.Close()
	})
	conn, err := net.Dial("tcp", s.proxyTo("http://"+service))
	must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf")
	must(t, readAnswer(conn).is(http.StatusBadGateway, "sdjwt proxy: "))
}

func TestAGuardGoesOnWhileNobodyReadsItsLog(t *testing.T) {
	t.Parallel()
	s := newGuarding(t)
	_, unread := io.Pipe()
	address, admin := testserver.FreeAddress(t), testserver.FreeAddress(t)
	s.launchWithLog(new(sidecar), unread, s.guardArgs("http://"+s.service(describeCall), "--tls-dir", s.tlsDir, "--listen", address, "--admin-listen", admin)...)
	s.eventually("http://"+admin+"/readyz", http.StatusOK, "ok")
	proxy := "http://" + s.sidecar(nil, s.proxyArgs("https://"+address, "--proof", "connection")...)
	for range 20 {
		must(t, s.get(proxy).is(http.StatusOK, "team=shop"))
		must(t, s.get(proxy+"/admin").is(http.StatusForbidden, "RuleFailed"))
	}
	must(t, s.get("http://"+admin+"/metrics").is(http.StatusOK, "sdjwt_log_lines_lost_total 0\n"))
}
