// Package podtest stands in for the kubelet: it gives pods that never run their real
// tokens, and the folder that they would have mounted.
package podtest

import (
	"context"
	"maps"
	"os"
	"path/filepath"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
)

// The node and the image of every pod.
const (
	Node  = "node-1"
	Image = "shop.example/billing:1"
)

func account(namespace, name string) *corev1.ServiceAccount {
	return &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}}
}

// CreateAccount creates a service account, unless it exists.
func CreateAccount(ctx context.Context, c client.Client, namespace, name string) error {
	return client.IgnoreAlreadyExists(c.Create(ctx, account(namespace, name)))
}

// Create creates a pod of an account that exists. Deleting it takes effect at once.
func Create(ctx context.Context, c client.Client, namespace, name, account string) (*corev1.Pod, error) {
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name},
		Spec: corev1.PodSpec{
			ServiceAccountName: account, NodeName: Node, TerminationGracePeriodSeconds: new(int64(0)),
			Containers: []corev1.Container{{Name: "main", Image: Image}},
		},
	}
	return pod, c.Create(ctx, pod)
}

// Token returns a token of the pod's account. It is bound to the pod if that has a UID.
func Token(ctx context.Context, c client.Client, pod *corev1.Pod, audiences ...string) (string, error) {
	request := &authenticationv1.TokenRequest{Spec: authenticationv1.TokenRequestSpec{Audiences: audiences}}
	if pod.UID != "" {
		request.Spec.BoundObjectRef = &authenticationv1.BoundObjectReference{APIVersion: "v1", Kind: "Pod", Name: pod.Name, UID: pod.UID}
	}
	err := c.SubResource("token").Create(ctx, account(pod.Namespace, pod.Spec.ServiceAccountName), request)
	return request.Status.Token, err
}

// Project writes a Secret's entries and a token into dir, each file whole.
func Project(dir string, secret *corev1.Secret, token string) error {
	files := map[string][]byte{mount.TokenFile: []byte(token)}
	maps.Copy(files, secret.Data)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for name, data := range files {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path+".new", data, 0o600); err != nil {
			return err
		}
		if err := os.Rename(path+".new", path); err != nil {
			return err
		}
	}
	return nil
}
