# All that the verifier may do. It reads no Secret and writes nothing.
rules:
- apiGroups: [sdjwt.dev]
  resources: [issuerkeys, presentationpolicies, statuslists]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [namespaces]
  verbs: [get, list, watch]
