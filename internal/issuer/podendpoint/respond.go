package podendpoint

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strconv"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/log"

	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
)

// workTimeout bounds the work on a request, with all its waiting.
const workTimeout = 15 * time.Second

// statuses has the codes whose status is not 400.
var statuses = map[vci.Code]int{
	vci.InvalidToken:           http.StatusUnauthorized,
	vci.InsufficientScope:      http.StatusForbidden,
	vci.NotFound:               http.StatusNotFound,
	vci.SlowDown:               http.StatusTooManyRequests,
	vci.TemporarilyUnavailable: http.StatusServiceUnavailable,
}

func refuse(code vci.Code, format string, args ...any) *vci.Error {
	return &vci.Error{Code: code, Description: fmt.Sprintf(format, args...)}
}

// route answers with what answer returns, or with its refusal.
func route[T any](e *Endpoint, name string, answer func(*http.Request) (*T, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), workTimeout)
		defer cancel()
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Pragma", "no-cache") // RFC 6749, 5.1
		w.Header().Set("X-Content-Type-Options", "nosniff")

		body, err := answer(r.WithContext(ctx))
		if err == nil {
			e.Answered(name, "ok")
			_ = json.NewEncoder(w).Encode(body) // the client has gone
			return
		}
		refusal, ok := errors.AsType[*vci.Error](err)
		if !ok {
			if r.Context().Err() == nil {
				log.FromContext(ctx).Error(err, "Cannot answer a pod", "route", name)
			}
			refusal = refuse(vci.TemporarilyUnavailable, "the controller cannot answer now; its log says why")
		}
		e.Answered(name, string(refusal.Code))
		writeRefusal(w, r, refusal)
	})
}

func writeRefusal(w http.ResponseWriter, r *http.Request, refusal *vci.Error) {
	status := cmp.Or(statuses[refusal.Code], http.StatusBadRequest)
	switch status {
	case http.StatusUnauthorized, http.StatusForbidden:
		challenge := "Bearer"
		if r.Header.Get("Authorization") != "" { // RFC 6750 gives no code to a request with no token
			challenge += fmt.Sprintf(" error=%q", string(refusal.Code))
		}
		w.Header().Set("WWW-Authenticate", challenge)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", strconv.Itoa(int(refusal.RetryAfter/time.Second)+1))
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(vci.Error{Code: refusal.Code, Description: vci.Printable(refusal.Description)}) // the client has gone
}

// readBody refuses with code a body of another type, or past limit.
func readBody(r *http.Request, mediaType string, limit int64, code vci.Code) ([]byte, error) {
	if given, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); given != mediaType {
		return nil, refuse(code, "the Content-Type must be %s", mediaType)
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, limit+1))
	switch {
	case err != nil:
		return nil, refuse(code, "the body did not arrive whole and in time")
	case int64(len(body)) > limit:
		return nil, refuse(code, "the body is past the limit of %d KiB", limit>>10)
	}
	return body, nil
}
