//go:build bench

package verifier

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
)

// tokenReview is what a user would pick instead: a service asks the API server about
// its caller's token. Both tokens are the same each time, so the API server's cache of
// tokens helps it as much as it can.
func tokenReview(t *testing.T) contender {
	namespace := cluster.Namespace(t)
	tokenOf := func(name string, audiences ...string) string {
		account := &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}}
		request := &authenticationv1.TokenRequest{Spec: authenticationv1.TokenRequestSpec{Audiences: audiences}}
		must(t, cluster.Client.Create(t.Context(), account))
		must(t, cluster.Client.SubResource("token").Create(t.Context(), account, request))
		return request.Status.Token
	}
	must(t, cluster.Client.Create(t.Context(), &rbacv1.ClusterRoleBinding{
		ObjectMeta: metav1.ObjectMeta{Name: namespace},
		RoleRef:    rbacv1.RoleRef{Kind: "ClusterRole", Name: "system:auth-delegator"},
		Subjects:   []rbacv1.Subject{{Kind: "ServiceAccount", Namespace: namespace, Name: "payments"}},
	}))
	service := tokenOf("payments")
	review := fmt.Sprintf(`{"apiVersion":"authentication.k8s.io/v1","kind":"TokenReview","spec":{"token":%q,"audiences":[%q]}}`,
		tokenOf("billing", testissuer.Audience), testissuer.Audience)

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(cluster.Config.CAData)
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, MaxIdleConnsPerHost: connections}}
	url := strings.TrimSuffix(cluster.Config.Host, "/") + "/apis/authentication.k8s.io/v1/tokenreviews"
	return contender{"The API server, a TokenReview", child(t, "kube-apiserver"), connections, func() string { return review }, func(body string) answer {
		a := post(client, url, body, "Content-Type", "application/json", "Authorization", "Bearer "+service)
		if a.status == http.StatusCreated && strings.Contains(a.body, `"authenticated":true`) {
			a.status = http.StatusOK
		}
		return a
	}}
}

// child returns the id of a process that this one started.
func child(t *testing.T, name string) int {
	files, err := filepath.Glob("/proc/[0-9]*/stat")
	must(t, err)
	for _, file := range files {
		stat, _ := os.ReadFile(file) // the process may have ended
		var pid, parent int
		var state string
		if _, err := fmt.Sscanf(string(stat), "%d ("+name+") %s %d", &pid, &state, &parent); err == nil && parent == os.Getpid() {
			return pid
		}
	}
	t.Fatalf("no %s was started by this test", name)
	return 0
}
