package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/podfetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/podtest"
)

// issueToPods times pods that all fetch at the same moment, beside as many issuances into
// Secrets. Each pod has its own token, key and connection, and only one try.
func (b *bench) issueToPods(count int) error {
	if err := b.prepare(); err != nil {
		return err
	}
	intoSecrets, _, err := b.issue(count)
	if err != nil {
		return err
	}
	folders, err := b.preparePods(count)
	if err != nil {
		return err
	}
	before, err := b.writes()
	if err != nil {
		return err
	}

	var pods sync.WaitGroup
	var failed atomic.Int32
	start := time.Now()
	for _, folder := range folders {
		pods.Go(func() {
			if _, err := podfetch.Fetch(b.ctx, folder, time.Now); err != nil && failed.Add(1) == 1 {
				fmt.Println("The first failure:", err)
			}
		})
	}
	pods.Wait()
	rate := float64(count) / time.Since(start).Seconds()

	time.Sleep(2 * time.Second) // for any write that trails
	after, err := b.writes()
	row(fmt.Sprintf("Issue to %d pods that start together", count),
		fmt.Sprintf("%.0f/s, Secrets %.0f/s: %.2f times; %d failed", rate, intoSecrets, rate/intoSecrets, failed.Load()), "twice or more; none fails")
	row("API writes for each pod's credential", fmt.Sprintf("%.3f", (after.all-before.all)/float64(count)), "0.1 or fewer")
	return err
}

// preparePods returns the folders of pods of one account. The controller must run.
func (b *bench) preparePods(count int) (folders []string, _ error) {
	const name = "pods"
	key, offered := issuerKey(), credential(tenants, name)
	key.Name, key.Spec.Holders = name, v1alpha1.HoldersPods
	offered.Spec.IssuerKeyRef.Name, offered.Spec.Holder.Binding = name, v1alpha1.BindingPod
	offered.Spec.PodClaims = []v1alpha1.PodClaim{v1alpha1.PodName, v1alpha1.PodNode}
	var stored corev1.Secret
	if err := errors.Join(b.Client.Create(b.ctx, key), b.Client.Create(b.ctx, offered), podtest.CreateAccount(b.ctx, b.Client, tenants, name)); err != nil {
		return nil, err
	}
	if err := b.until(func() bool { return b.Client.Get(b.ctx, client.ObjectKeyFromObject(offered), &stored) == nil }); err != nil {
		return nil, err
	}
	folders = make([]string, count)
	return folders, b.each(count, func(i int) error {
		pod, err := podtest.Create(b.ctx, b.Client, tenants, fmt.Sprint("p", i), name)
		if err != nil {
			return err
		}
		token, err := podtest.Token(b.ctx, b.Client, pod, b.IssuanceURL())
		folders[i] = filepath.Join(b.Dir, "pods", pod.Name)
		return errors.Join(err, podtest.Project(folders[i], &stored, token))
	})
}
