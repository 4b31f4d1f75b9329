package policy

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A User is a Kubernetes user. Each name is sdjwt:<issuer's id>#<claim>, so no claim
// becomes a system name, or a name from another issuer.
type User struct {
	Name   string
	Groups []string
}

type userMapping struct{ name, groups *claimpath.Path }

func (c *compiled) readUser(spec *bundle.Policy) (err error) {
	if spec.User == nil {
		return nil
	}
	if c.singleUse {
		return errors.New("spec.user: kubectl sends one token many times; set keyBinding.singleUse to false")
	}
	c.user = &userMapping{}
	if c.user.name, err = claimpath.Parse(spec.User.Name, &c.patterns); err != nil {
		return fmt.Errorf("spec.user.name: %w", err)
	}
	if spec.User.Groups != "" {
		if c.user.groups, err = claimpath.Parse(spec.User.Groups, &c.patterns); err != nil {
			return fmt.Errorf("spec.user.groups: %w", err)
		}
	}
	return nil
}

func (m *userMapping) apply(claims *claimpath.Reader, issuer *trust.Identity) (user User, _ error) {
	values, err := valuesAt(m.name, claims)
	if err != nil {
		return User{}, err
	}
	if len(values) != 1 {
		return User{}, sdjwt.ClaimMissing.Errorf("the user's name needs exactly one claim at %s; disclose it", m.name)
	}
	if user.Name, err = prefixed(values[0], m.name, issuer); err != nil || m.groups == nil {
		return user, err
	}
	if values, err = valuesAt(m.groups, claims); err != nil {
		return User{}, err
	}
	for _, value := range flatten(values) {
		group, err := prefixed(value, m.groups, issuer)
		if err != nil {
			return User{}, err
		}
		user.Groups = append(user.Groups, group)
	}
	return user, nil
}

// prefixed refuses names that would change on their way through the API server's
// headers.
func prefixed(value any, path *claimpath.Path, issuer *trust.Identity) (string, error) {
	name, _ := value.(string)
	if name == "" || strings.ContainsFunc(name, unicode.IsControl) || strings.TrimSpace(name) != name {
		return "", sdjwt.ClaimMissing.Errorf("the claim %s must hold text, with no control character and no space at its ends", path)
	}
	return "sdjwt:" + issuer.ID + "#" + name, nil
}
