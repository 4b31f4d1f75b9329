package policy

import (
	"errors"
	"regexp"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/requestpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/rule"
)

// A Call is the HTTP request that a presentation came with. A rule knows it as request.
type Call struct {
	Method string
	// Target is the path as the client sent it. A query after it is ignored.
	Target string
}

// plainMethod leaves lower case out, because some servers take "delete" for DELETE.
var plainMethod = regexp.MustCompile(`^[A-Z]+([-_][A-Z]+)*$`)

var errAmbiguousMethod = errors.New("the method is ambiguous: it is not one word in upper case")

// valueFor returns what a rule gets as request, which is nil if there is no call. It
// fails if the rule names a part that the backend might read differently. That holds
// whichever branch the rule would take, so no way of writing a rule lets such a call pass.
func (c *Call) valueFor(r *rule.Rule) (any, error) {
	if c == nil {
		return nil, nil
	}
	request := map[string]any{"method": c.Method}
	if r.Reads("request", "method") && !plainMethod.MatchString(c.Method) {
		return nil, errAmbiguousMethod
	}
	if r.Reads("request", "path") {
		path, err := requestpath.Parse(c.Target)
		if err != nil {
			return nil, err
		}
		request["path"] = path
	}
	return request, nil
}
