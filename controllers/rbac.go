package controllers

// The controller's rights.
//
// +kubebuilder:rbac:groups="",resources=secrets,verbs=get;list;watch;create;update;patch;delete
// +kubebuilder:rbac:groups="",resources=configmaps;namespaces,verbs=get;list;watch
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch
// +kubebuilder:rbac:groups=sdjwt.dev,resources=issuerkeys,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=sdjwt.dev,resources=sdcredentials;presentationpolicies,verbs=get;list;watch
// +kubebuilder:rbac:groups=sdjwt.dev,resources=issuerkeys/status;sdcredentials/status;presentationpolicies/status,verbs=update
// +kubebuilder:rbac:groups=sdjwt.dev,resources=statuslists,verbs=get;list;watch;create;update;delete
