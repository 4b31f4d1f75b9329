package v1alpha1

// Labels by which a pod asks for sidecars.
const (
	// LabelCredential names a credential's Secret, and adds the proxy.
	LabelCredential = "sdjwt.dev/credential"
	// LabelGuard names a policy's Secret, and adds the guard.
	LabelGuard = "sdjwt.dev/guard"
)

// AnnotationAllowOrigin on a pod with [LabelCredential] lists the web origins whose pages
// may call through the proxy, with commas between them.
const AnnotationAllowOrigin = "sdjwt.dev/allow-origin"

// Annotations of a pod that has [LabelGuard].
const (
	// AnnotationPort is the number or name of the port to guard. The default is the only
	// one that the pod declares.
	AnnotationPort = "sdjwt.dev/port"
	// AnnotationOpen lists the paths that need no presentation, with commas between them.
	AnnotationOpen = "sdjwt.dev/open"
	// AnnotationGuardPort gives the guard a port of its own, for an application that
	// cannot keep to loopback.
	AnnotationGuardPort = "sdjwt.dev/guard-port"
)
