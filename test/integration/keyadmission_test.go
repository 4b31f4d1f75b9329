package integration

import "sigs.k8s.io/controller-runtime/pkg/webhook/admission"

// admitKeyObjects puts a webhook on the writes of the key corp, if resource is "issuerkeys",
// or of its Secret.
func (w *world) admitKeyObjects(resource string, judge func(admission.Request) admission.Response) (lift func()) {
	w.Helper()
	return w.webhook(func(r admission.Request) admission.Response {
		if r.Name != "corp" && r.Name != ringSecret {
			return admission.Allowed("")
		}
		return judge(r)
	}, resource)
}
