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

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
)

// logins spaces out logins while the last token has not expired, so that a policy that refuses, or
// a login that fails, does not cause one for each call.
var logins = backoff.Policy{First: 2 * time.Second, Max: 10 * time.Second}

// A loginState is the last session, and how the last attempt at one has gone.
type loginState struct {
	vaultSession
	failure error
	tries   backoff.Streak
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
	last := c.lastLogin()
	due := last.token == refused || !last.within(2.0/3)
	if !last.within(1) || due && logins.Wait(last.tries, time.Now()) == 0 {
		renewed := c.logins.DoChan("", func() (any, error) { c.renew(last.tries); return nil, nil })
		if last.token != refused && last.within(1) {
			return last.token, nil
		}
		select {
		case <-renewed:
			last = c.lastLogin()
		case <-ctx.Done():
			return "", fmt.Errorf("logging in: %w", cmp.Or(networkCause(ctx.Err()), ctx.Err()))
		}
	}
	if last.failure != nil && (last.token == refused || !last.within(1)) {
		return "", fmt.Errorf("logging in: %w", last.failure)
	}
	return last.token, nil
}

func (c *vaultClient) lastLogin() loginState {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.login
}

// renew logs in, unless another call has tried that since these tries. It serves all calls, so it
// ends with none of them.
func (c *vaultClient) renew(tries backoff.Streak) {
	if c.lastLogin().tries != tries {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), DefaultTimeout)
	defer cancel()
	session, err := c.logIn(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		c.login = loginState{vaultSession: session}
	}
	c.login.failure, c.login.tries = err, logins.Add(c.login.tries, time.Now())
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
