---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: presentationpolicies.sdjwt.dev
spec:
  group: sdjwt.dev
  names:
    categories:
    - sdjwt
    kind: PresentationPolicy
    listKind: PresentationPolicyList
    plural: presentationpolicies
    singular: presentationpolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .spec.mode
      name: Mode
      type: string
    - jsonPath: .spec.audience
      name: Audience
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A PresentationPolicy is what the verifier judges presentations
          against.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: PresentationPolicySpec says which presentations pass.
            properties:
              audience:
                description: Audience names this verifier to holders.
                maxLength: 2048
                minLength: 1
                type: string
              headers:
                additionalProperties:
                  type: string
                description: |-
                  Headers maps the names of forward auth's headers to claims. A header is
                  empty when its claim is absent.
                maxProperties: 64
                type: object
              issuers:
                description: Issuers that are trusted. The first entry whose keys
                  verify the token counts.
                items:
                  description: A TrustedIssuer has one way to its keys, and one format.
                  properties:
                    caBundle:
                      description: |-
                        CABundle holds roots in PEM, for tokens with an x5c chain whose leaf names
                        the issuer, or has one of the subjects.
                      maxLength: 262144
                      minLength: 1
                      type: string
                    discover:
                      description: Discover takes its keys from its metadata, or from
                        its DID.
                      type: boolean
                    expiry:
                      description: Expiry says whether a credential must have an exp;
                        Required by default.
                      enum:
                      - Required
                      - Optional
                      type: string
                    format:
                      description: Format of an outside issuer's tokens; sd-jwt-vc
                        by default.
                      enum:
                      - sd-jwt-vc
                      - sd-jwt
                      - w3c-vc
                      - ebsi
                      - sd-jwt-draft-06
                      - sd-jwt-draft-02
                      - sd-jwt-vc-2023
                      - jwt
                      type: string
                    issuer:
                      description: Issuer is the iss of an outside issuer.
                      maxLength: 2200
                      minLength: 1
                      type: string
                    issuerKeyRef:
                      description: IssuerKeyRef trusts an IssuerKey of this cluster.
                      properties:
                        name:
                          description: Name of the IssuerKey.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                        namespace:
                          description: Namespace of the IssuerKey; the referring object's
                            own by default.
                          maxLength: 63
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                          type: string
                      required:
                      - name
                      type: object
                    jwks:
                      description: JWKS holds its keys.
                      properties:
                        keys:
                          description: Keys are public JSON Web Keys.
                          items:
                            properties:
                              d:
                                description: Refused, since only a private key has
                                  it.
                                type: string
                              dp:
                                description: Refused, since only a private key has
                                  it.
                                type: string
                              dq:
                                description: Refused, since only a private key has
                                  it.
                                type: string
                              k:
                                description: Refused, since only a private key has
                                  it.
                                type: string
                              p:
                                description: Refused, since only a private key has
                                  it.
                                type: string
                              priv:
                                description: Refused, since only a private key has
                                  it.
                                type: string
                              q:
                                description: Refused, since only a private key has
                                  it.
                                type: string
                              qi:
                                description: Refused, since only a private key has
                                  it.
                                type: string
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          maxItems: 1024
                          type: array
                      required:
                      - keys
                      type: object
                    maxStatusAge:
                      description: MaxStatusAge is how long ago a status list may
                        have been signed; no limit by default.
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: must be 1s at least
                        rule: self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d',
                          'h')) >= duration('1s')
                      - message: must be a duration such as 90s, 1h30m or 7d
                        rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
                    namespaces:
                      description: Namespaces needs a disclosed sub that is a service
                        account of one of them.
                      items:
                        description: A NamespaceName is the name of a namespace.
                        maxLength: 63
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                        type: string
                      minItems: 1
                      type: array
                    statusSubjects:
                      description: |-
                        StatusSubjects are further leaves that may sign the issuer's status lists, and
                        no credential.
                      items:
                        maxLength: 2048
                        minLength: 1
                        type: string
                      maxItems: 64
                      minItems: 1
                      type: array
                    subjects:
                      description: |-
                        Subjects are the leaves that may sign, in place of those that name the issuer.
                        Each is a whole distinguished name as RFC 4514 writes it: CN=Signer,O=Example,C=DE.
                      items:
                        maxLength: 2048
                        minLength: 1
                        type: string
                      maxItems: 64
                      minItems: 1
                      type: array
                    typ:
                      description: Typ lists accepted typ headers, beside the one
                        that the format requires.
                      items:
                        minLength: 1
                        type: string
                      maxItems: 16
                      minItems: 1
                      type: array
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of issuerKeyRef, jwks, discover and
                      caBundle
                    rule: '[has(self.issuerKeyRef), has(self.jwks), has(self.discover)
                      && self.discover, has(self.caBundle)].filter(x, x).size() ==
                      1'
                  - message: issuerKeyRef brings its own issuer and format; any other
                      entry needs issuer
                    rule: 'has(self.issuerKeyRef) ? !has(self.issuer) && !has(self.format)
                      : has(self.issuer)'
                  - message: subjects and statusSubjects name certificates, so they
                      need caBundle
                    rule: has(self.caBundle) || !has(self.subjects) && !has(self.statusSubjects)
                maxItems: 64
                minItems: 1
                type: array
                x-kubernetes-list-type: atomic
                x-kubernetes-validations:
                - message: jwks holds a private key; give only the public part, without
                    d, p, q, dp, dq, qi, k and priv
                  optionalOldSelf: true
                  rule: oldSelf.hasValue() || !self.exists(i, has(i.jwks) && i.jwks.keys.exists(k,
                    has(k.d) || has(k.p) || has(k.q) || has(k.dp) || has(k.dq) ||
                    has(k.qi) || has(k.k) || has(k.priv)))
                - message: jwks holds a private key; give only the public part, without
                    d, p, q, dp, dq, qi, k and priv
                  rule: '!self.exists(i, has(i.jwks) && i.jwks.keys.exists(k, has(k.d)
                    || has(k.p) || has(k.q) || has(k.dp) || has(k.dq) || has(k.qi)
                    || has(k.k) || has(k.priv))) || oldSelf.exists(i, has(i.jwks)
                    && i.jwks.keys.exists(k, has(k.d) || has(k.p) || has(k.q) || has(k.dp)
                    || has(k.dq) || has(k.qi) || has(k.k) || has(k.priv)))'
              keyBinding:
                default: {}
                description: KeyBinding says how holders prove their key.
                properties:
                  maxAge:
                    default: 60s
                    description: MaxAge is how old a proof may be.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 1s to 1h
                      rule: '!self.contains(''d'') && duration(self) >= duration(''1s'')
                        && duration(self) <= duration(''1h'')'
                    - message: must be a duration such as 90s, 1h30m or 7d
                      rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
                  required:
                    default: true
                    description: Required refuses a presentation that has no proof.
                    type: boolean
                  singleUse:
                    default: true
                    description: SingleUse accepts each proof once.
                    type: boolean
                type: object
              leeway:
                default: 30s
                description: Leeway allows for clocks that differ, in every time check.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be 5m at most
                  rule: '!self.contains(''d'') && duration(self) <= duration(''5m'')'
                - message: must be a duration such as 90s, 1h30m or 7d
                  rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
              logClaims:
                description: |-
                  LogClaims are the claims whose values a verdict's log line shows, if they are
                  plain or disclosed, and a trusted issuer has signed the token.
                items:
                  description: A Path is JSONPath with the leading "$." optional,
                    such as address.city or roles[*].
                  maxLength: 512
                  minLength: 1
                  type: string
                maxItems: 16
                type: array
              maxStaleness:
                description: |-
                  MaxStaleness is how old a judge's knowledge of the cluster may be. Past it, the
                  verifier and its guards answer Unavailable. Unset, the verifier has no limit, and
                  a guard judges for 10 minutes after it last heard from a verifier.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be 5s at least
                  rule: self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d',
                    'h')) >= duration('5s')
                - message: must be a duration such as 90s, 1h30m or 7d
                  rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
              mode:
                default: Enforce
                description: |-
                  Mode is Enforce, or Audit to let refused calls through forward auth, the
                  guard and admission, with no claim. /v1/verify and TokenReview always refuse.
                enum:
                - Enforce
                - Audit
                type: string
              requestFrom:
                description: |-
                  RequestFrom says where the proxy puts the client's method and path when it
                  asks forward auth. Unset, a rule sees no request there.
                enum:
                - ForwardedHeaders
                - Path
                type: string
              requiredClaims:
                description: RequiredClaims must be plain or disclosed.
                items:
                  description: A Path is JSONPath with the leading "$." optional,
                    such as address.city or roles[*].
                  maxLength: 512
                  minLength: 1
                  type: string
                maxItems: 256
                type: array
              rule:
                description: |-
                  Rule is CEL that must be true. It sees claims, issuer (the entry that
                  matched), request (method and path, or null) and, at admission, object.
                maxLength: 4096
                minLength: 1
                type: string
              secretName:
                description: |-
                  SecretName names a Secret that the operator writes in this namespace, with
                  all that a guard needs. Unset, none is written.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              serviceNames:
                description: |-
                  ServiceNames are Services of this namespace. The Secret gains a certificate
                  for each <name>.<namespace>.svc, and for that name under the cluster's domain.
                items:
                  maxLength: 63
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                  type: string
                maxItems: 32
                type: array
                x-kubernetes-list-type: set
              statusCheck:
                default: IfPresent
                description: StatusCheck says when a token's status list is consulted.
                enum:
                - IfPresent
                - Required
                - Ignore
                type: string
              trialRule:
                description: |-
                  TrialRule is CEL like Rule, and is judged on the calls that pass. It changes no
                  verdict: what it would refuse is logged and counted.
                maxLength: 4096
                minLength: 1
                type: string
              types:
                description: Types that are accepted; any if absent.
                items:
                  type: string
                minItems: 1
                type: array
              user:
                description: User maps claims to a Kubernetes user, for TokenReview.
                properties:
                  groups:
                    description: Groups is the path of a string, or of several.
                    maxLength: 512
                    minLength: 1
                    type: string
                  name:
                    description: Name is the path of a string.
                    maxLength: 512
                    minLength: 1
                    type: string
                required:
                - name
                type: object
            required:
            - issuers
            type: object
            x-kubernetes-validations:
            - fieldPath: .audience
              message: key binding needs an audience, such as https://payments.example
              rule: '!self.keyBinding.required || has(self.audience)'
            - fieldPath: .user
              message: kubectl sends one token many times; set keyBinding.singleUse
                to false
              rule: '!has(self.user) || !self.keyBinding.singleUse'
            - fieldPath: .serviceNames
              message: the certificate goes into the policy's Secret; set secretName
                too
              rule: '!has(self.serviceNames) || size(self.serviceNames) == 0 || has(self.secretName)'
          status:
            description: PresentationPolicyStatus says whether a policy is in force.
            properties:
              certificateExpiresAt:
                description: CertificateExpiresAt is when the certificate of spec.serviceNames
                  ends.
                format: date-time
                type: string
              conditions:
                description: Conditions holds Ready.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              controller:
                description: |-
                  Controller names the install of the operator that writes the policy's Secret, in
                  the way that an IssuerKey's does. It is absent if the policy has no Secret.
                properties:
                  answered:
                    description: Answered says that the managing install has answered
                      since.
                    type: boolean
                  askedAt:
                    description: AskedAt is when the standby last asked.
                    format: date-time
                    type: string
                  name:
                    description: 'Name is the install that manages the key: the namespace
                      of its leader''s Lease.'
                    type: string
                  partial:
                    description: |-
                      Partial says that it does not watch every namespace that the key's grants name. An
                      install that does takes the key over at once.
                    type: boolean
                  standby:
                    description: Standby is the install that last found the key taken,
                      and stood back.
                    type: string
                type: object
              observedGeneration:
                description: ObservedGeneration is the generation that this status
                  describes.
                format: int64
                type: integer
              secretName:
                description: SecretName is the Secret that was last written for this
                  policy.
                type: string
              tokenHash:
                description: |-
                  TokenHash is the SHA-256, in hex, of that Secret's bundle.token. With it the
                  verifier, which reads no Secret, knows the policy's guards.
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
