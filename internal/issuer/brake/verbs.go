package brake

import (
	"context"

	"sigs.k8s.io/controller-runtime/pkg/client"
)

// Create implements [client.Writer].
func (c *Client) Create(ctx context.Context, object client.Object, options ...client.CreateOption) error {
	return c.write(ctx, object, false, func() error { return c.Client.Create(ctx, object, options...) })
}

// Update implements [client.Writer].
func (c *Client) Update(ctx context.Context, object client.Object, options ...client.UpdateOption) error {
	return c.write(ctx, object, false, func() error { return c.Client.Update(ctx, object, options...) })
}

// Patch implements [client.Writer].
func (c *Client) Patch(ctx context.Context, object client.Object, patch client.Patch, options ...client.PatchOption) error {
	return c.write(ctx, object, false, func() error { return c.Client.Patch(ctx, object, patch, options...) })
}

// Delete implements [client.Writer].
func (c *Client) Delete(ctx context.Context, object client.Object, options ...client.DeleteOption) error {
	return c.write(ctx, object, false, func() error { return c.Client.Delete(ctx, object, options...) })
}

// Status implements [client.StatusClient].
func (c *Client) Status() client.SubResourceWriter { return statusWriter{c.Client.Status(), c} }

type statusWriter struct {
	client.SubResourceWriter
	brake *Client
}

func (w statusWriter) Update(ctx context.Context, object client.Object, options ...client.SubResourceUpdateOption) error {
	return w.brake.write(ctx, object, true, func() error { return w.SubResourceWriter.Update(ctx, object, options...) })
}

func (w statusWriter) Patch(ctx context.Context, object client.Object, patch client.Patch, options ...client.SubResourcePatchOption) error {
	return w.brake.write(ctx, object, true, func() error { return w.SubResourceWriter.Patch(ctx, object, patch, options...) })
}
