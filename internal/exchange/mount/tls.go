package mount

import (
	"crypto/tls"
	"fmt"
	"io/fs"
	"log/slog"
	"sync/atomic"
	"time"
)

// ServingTLS serves the certificate in dir, and follows its renewals. While the files cannot be
// used, it goes on with the last that could. The error says that there is none yet, and wraps
// [fs.ErrNotExist] if a file is missing; the config serves one as soon as there is.
func ServingTLS(dir string, log *slog.Logger) (*tls.Config, error) {
	var last atomic.Pointer[tls.Certificate]
	follower := Follow(dir, TLSCertFile, func(time.Time) (*tls.Certificate, error) {
		pair, err := readCertificate(dir)
		switch {
		case err == nil:
			last.Store(&pair)
		case last.Load() == nil:
			return nil, fmt.Errorf("%s must hold tls.crt and tls.key: %w", dir, err)
		default:
			log.Warn("serving the last good certificate", "dir", dir, "error", err)
		}
		return last.Load(), nil
	})
	current := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return follower.Current(time.Now()) }
	_, err := current(nil)
	return &tls.Config{GetCertificate: current, MinVersion: tls.VersionTLS12}, err
}

func readCertificate(dir string) (tls.Certificate, error) {
	files, err := ReadFiles(dir, TLSCertFile, TLSKeyFile)
	if err == nil && len(files) < 2 {
		err = fs.ErrNotExist
	}
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(files[TLSCertFile], files[TLSKeyFile])
}
