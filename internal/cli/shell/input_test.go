package shell

import (
	"strings"
	"testing"
)

func TestAKeyGivenAsAFilesNameIsNotPrinted(t *testing.T) {
	pem := "-----BEGIN PRIVATE KEY-----\nSECRET\n-----END PRIVATE KEY-----"
	for _, name := range []string{
		pem, strings.ReplaceAll(pem, "\n", `\n`), `{"d":"SECRET"`, "LS0tLSSECRET", "SECRET" + strings.Repeat("A", 58), strings.Repeat("SECRET/", 30),
	} {
		if _, err := new(Env).Read(name); err == nil || strings.Contains(err.Error(), "SECRET") || !strings.Contains(err.Error(), "looks like a token or a key") {
			t.Errorf("got %v", err)
		}
	}
	if _, err := new(Env).Read("keys/absent.pem"); err == nil || !strings.Contains(err.Error(), "keys/absent.pem") {
		t.Errorf("got %v", err)
	}
}
