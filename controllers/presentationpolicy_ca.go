package controllers

import (
	"bytes"
	"context"
	"sync/atomic"

	"k8s.io/apimachinery/pkg/util/wait"
)

// A followedCA holds the verifier's CA as it was last read. It polls, because the CA
// is in a file, or in a namespace that the cache may not watch.
type followedCA struct {
	read func(context.Context) ([]byte, error) // nil if guards are to trust their system's roots
	last atomic.Pointer[[]byte]
}

// get fails only until the CA has been read once.
func (f *followedCA) get(ctx context.Context) ([]byte, error) {
	if f.read == nil {
		return nil, nil
	}
	if last := f.last.Load(); last != nil {
		return *last, nil
	}
	ca, err := f.read(ctx)
	if err == nil {
		f.last.CompareAndSwap(nil, &ca)
	}
	return ca, err
}

// follow calls changed after each change, until ctx ends. A CA that cannot be read stays as it was.
func (f *followedCA) follow(ctx context.Context, changed func()) {
	if f.read == nil {
		return
	}
	wait.UntilWithContext(ctx, func(ctx context.Context) {
		ca, err := f.read(ctx)
		if err != nil {
			return
		}
		if last := f.last.Swap(&ca); last == nil || !bytes.Equal(*last, ca) {
			changed()
		}
	}, pollInterval)
}
