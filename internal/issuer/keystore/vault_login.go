package keystore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"
)

// The least time until the next login, while the last token has not expired. They keep a policy
// that refuses, or a login that fails, from causing a login for each call.
const (
	pauseAfterLogin   = 2 * time.Second
	pauseAfterFailure = 10 * time.Second
)

// A loginState is the last session, and how the last attempt at one has gone.
type loginState struct {
	vaultSession
	failure error
	nextAt  time.Time
}

// A vaultSession is the result of a login. Its times are those of the process, since
// Vault's lease runs in real time.
type vaultSession struct {
	token string
	start time.Time
	lease time.Duration // no end if zero
}

func (s vaultSession) within(share float64) bool {
	return s.token != "" && (s.lease == 0 || time.Since(s.start).Seconds() < share*s.lease.Seconds())
}

// token returns a Vault token, and tries to avoid the one that was refused. A login is
// renewed by another, which needs no right in Vault and is not bound by a maximum TTL.
// Until one succeeds the last token stays in use, since it may be refused for one key only.
func (c *vaultClient) token(ctx context.Context, refused string) (string, error) {
	if c.Login == nil {
		return readToken("vault.tokenFile", c.TokenFile)
	}
	if err := c.loggingIn.Acquire(ctx, 1); err != nil {
		return "", cmp.Or(networkCause(err), err)
	}
	defer c.loggingIn.Release(1)
	last := &c.login
	if due := last.token == refused || !last.within(2.0/3); !last.within(1) || due && time.Now().After(last.nextAt) {
		c.renew(ctx)
	}
	if last.failure != nil && (last.token == refused || !last.within(1)) {
		return "", fmt.Errorf("logging in: %w", last.failure)
	}
	return last.token, nil
}

func (c *vaultClient) renew(ctx context.Context) {
	if deadline, ok := ctx.Deadline(); ok && c.login.within(1) { // a login that hangs must leave time to use the last token
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	if session, err := c.logIn(ctx); err != nil {
		c.login.failure, c.login.nextAt = err, time.Now().Add(pauseAfterFailure)
	} else {
		c.login = loginState{vaultSession: session, nextAt: session.start.Add(pauseAfterLogin)}
	}
}

func (c *vaultClient) logIn(ctx context.Context) (vaultSession, error) {
	jwt, err := readToken("vault.login.tokenFile", c.Login.TokenFile)
	if err != nil {
		return vaultSession{}, err
	}
	var answer struct {
		Auth struct {
			Token string `json:"client_token"`
			Lease int64  `json:"lease_duration"`
		}
	}
	start := time.Now()
	err = c.send(ctx, http.MethodPost, "auth/"+c.Login.Mount+"/login", "", jwt, map[string]string{"role": c.Login.Role, "jwt": jwt}, &answer)
	if err == nil && answer.Auth.Token == "" {
		err = errors.New("its answer holds no token")
	}
	return vaultSession{answer.Auth.Token, start, time.Duration(answer.Auth.Lease) * time.Second}, err
}

func readToken(field, path string) (string, error) {
	text, err := os.ReadFile(path)
	if err != nil { // the path is left out, since it may be a token that was put in the wrong field
		return "", fmt.Errorf("the file of %s cannot be read: %w", field, errors.Unwrap(err))
	}
	words := strings.Fields(string(text))
	if len(words) != 1 {
		return "", fmt.Errorf("the file of %s must hold one token and nothing else", field)
	}
	return words[0], nil
}
