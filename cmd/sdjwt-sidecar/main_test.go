package main

import (
	"os/exec"
	"strings"
	"testing"
)

func TestTheSidecarLinksTheJudgeAndNoServersClient(t *testing.T) {
	linked, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").CombinedOutput()
	if err != nil || !strings.Contains(string(linked), "/internal/verifier/policy\n") {
		t.Fatalf("%v\n%s", err, linked)
	}
	for name := range strings.FieldsSeq(string(linked)) {
		if strings.Contains(name, "k8s.io/") || strings.Contains(name, "redis") || strings.Contains(name, "github.com/aws/") {
			t.Errorf("%s is linked", name)
		}
	}
}
