---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: sdcredentials.sdjwt.dev
spec:
  group: sdjwt.dev
  names:
    categories:
    - sdjwt
    kind: SDCredential
    listKind: SDCredentialList
    plural: sdcredentials
    shortNames:
    - sdc
    singular: sdcredential
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.secretName
      name: Secret
      type: string
    - jsonPath: .status.expiresAt
      name: Expires
      type: string
    - jsonPath: .spec.issuerKeyRef.name
      name: Issuer key
      priority: 1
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
        description: An SDCredential is an SD-JWT that the operator keeps signed in
          a Secret.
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
            description: SDCredentialSpec describes a credential.
            properties:
              batchSize:
                default: 1
                description: BatchSize is how many unlinkable tokens to issue.
                format: int32
                maximum: 100
                minimum: 1
                type: integer
              claims:
                description: Claims is any JSON object.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              claimsFrom:
                description: ClaimsFrom adds claims whose values must not stand in
                  a manifest.
                items:
                  description: |-
                    A ClaimSource takes a top-level claim from an object in this namespace that has
                    the label sdjwt.dev/use=claims.
                  properties:
                    claim:
                      description: Claim is the claim's name.
                      maxLength: 512
                      minLength: 1
                      type: string
                      x-kubernetes-validations:
                      - message: the operator alone writes this claim; choose another
                          name
                        rule: '!(self in [''iss'', ''iat'', ''nbf'', ''exp'', ''cnf'',
                          ''status'', ''_sd'', ''_sd_alg'', ''...''])'
                    configMapKeyRef:
                      description: ConfigMapKeyRef names an entry of a ConfigMap.
                      properties:
                        key:
                          description: Key of the entry.
                          maxLength: 253
                          minLength: 1
                          type: string
                        name:
                          description: Name of the object.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                      required:
                      - key
                      - name
                      type: object
                    json:
                      description: JSON parses the entry. Otherwise it is a string.
                      type: boolean
                    secretKeyRef:
                      description: SecretKeyRef names an entry of a Secret.
                      properties:
                        key:
                          description: Key of the entry.
                          maxLength: 253
                          minLength: 1
                          type: string
                        name:
                          description: Name of the object.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                      required:
                      - key
                      - name
                      type: object
                  required:
                  - claim
                  type: object
                  x-kubernetes-validations:
                  - message: give either secretKeyRef or configMapKeyRef
                    rule: has(self.secretKeyRef) != has(self.configMapKeyRef)
                maxItems: 256
                type: array
                x-kubernetes-list-map-keys:
                - claim
                x-kubernetes-list-type: map
              decoys:
                description: Decoys hide how many claims there are.
                properties:
                  count:
                    description: Count is added at the top, and to each object and
                      array that hides something.
                    format: int32
                    maximum: 10000
                    minimum: 0
                    type: integer
                  padTo:
                    description: PadTo fills each of those up to this many digests.
                    format: int32
                    maximum: 10000
                    minimum: 0
                    type: integer
                type: object
                x-kubernetes-validations:
                - message: give either count or padTo
                  rule: '!has(self.count) || !has(self.padTo) || self.count == 0 ||
                    self.padTo == 0'
              disclosable:
                default:
                - '*'
                description: |-
                  Disclosable are the paths of the claims that a holder can withhold. The
                  default is each top-level claim; [] hides nothing.
                items:
                  description: A Path is JSONPath with the leading "$." optional,
                    such as address.city or roles[*].
                  maxLength: 512
                  minLength: 1
                  type: string
                maxItems: 10000
                type: array
              duration:
                default: 24h
                description: Duration is how long each token is valid.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be 10s at least
                  rule: self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d',
                    'h')) >= duration('10s')
                - message: must be a duration such as 90s, 1h30m or 7d
                  rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
              hashAlgorithm:
                description: HashAlgorithm is as strong as the signature by default.
                enum:
                - sha-256
                - sha-384
                - sha-512
                - sha3-256
                - sha3-384
                - sha3-512
                type: string
              holder:
                default:
                  binding: Generated
                description: Holder says which key the credential is bound to.
                properties:
                  binding:
                    default: Generated
                    description: Binding says where the key comes from.
                    enum:
                    - Generated
                    - Provided
                    - None
                    - Pod
                    type: string
                  did:
                    description: DID is a did:key or a did:jwk.
                    maxLength: 2200
                    pattern: '^did:(key|jwk):'
                    type: string
                  publicKey:
                    description: PublicKey is a JWK without private members.
                    properties:
                      d:
                        description: Refused, since only a private key has it.
                        type: string
                      dp:
                        description: Refused, since only a private key has it.
                        type: string
                      dq:
                        description: Refused, since only a private key has it.
                        type: string
                      k:
                        description: Refused, since only a private key has it.
                        type: string
                      p:
                        description: Refused, since only a private key has it.
                        type: string
                      priv:
                        description: Refused, since only a private key has it.
                        type: string
                      q:
                        description: Refused, since only a private key has it.
                        type: string
                      qi:
                        description: Refused, since only a private key has it.
                        type: string
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                    x-kubernetes-validations:
                    - message: this is a private key; give only the public part, without
                        d, p, q, dp, dq, qi, k and priv
                      optionalOldSelf: true
                      rule: '!(has(self.d) || has(self.p) || has(self.q) || has(self.dp)
                        || has(self.dq) || has(self.qi) || has(self.k) || has(self.priv))
                        || oldSelf.hasValue() && (has(oldSelf.value().d) || has(oldSelf.value().k)
                        || has(oldSelf.value().priv))'
                type: object
                x-kubernetes-validations:
                - message: the binding Provided needs either publicKey or did, and
                    the others take neither
                  rule: 'self.binding == ''Provided'' ? has(self.publicKey) != has(self.did)
                    : !has(self.publicKey) && !has(self.did)'
              issuerKeyRef:
                description: IssuerKeyRef names the key that signs.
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
              plain:
                description: Plain are exceptions to Disclosable.
                items:
                  description: A Path is JSONPath with the leading "$." optional,
                    such as address.city or roles[*].
                  maxLength: 512
                  minLength: 1
                  type: string
                maxItems: 10000
                type: array
              podClaims:
                description: |-
                  PodClaims are the members of the claim pod, which the API server vouches for.
                  They need the binding Pod.
                items:
                  description: A PodClaim is a fact about the pod that holds a credential.
                  enum:
                  - name
                  - uid
                  - node
                  - images
                  type: string
                maxItems: 4
                type: array
                x-kubernetes-list-type: set
              renewBefore:
                description: |-
                  RenewBefore is how long before expiry a token is replaced at the latest; a
                  third of Duration by default.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be 1s at least
                  rule: self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d',
                    'h')) >= duration('1s')
                - message: must be a duration such as 90s, 1h30m or 7d
                  rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
              secretName:
                description: SecretName is where the credential goes; this object's
                  name by default.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              secretTemplate:
                description: SecretTemplate is copied to the Secret. Editing it signs
                  nothing.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations to set. Those under sdjwt.dev/ are the
                      operator's.
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: Labels to set. Those under sdjwt.dev/ are the operator's.
                    type: object
                type: object
              serialization:
                default: Compact
                description: Serialization is how the token is written.
                enum:
                - Compact
                - Flattened
                - General
                type: string
              serviceAccountName:
                description: |-
                  ServiceAccountName sets sub to system:serviceaccount:<namespace>:<name>. With
                  the binding Pod, only this account's pods get the credential.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              services:
                description: Services are those that the credential's proxy offers.
                  Editing them signs nothing.
                items:
                  description: A Service is one that a credential's pods call through
                    their proxy.
                  properties:
                    audience:
                      description: Audience is its name in its policy; the scheme
                        and host of URL by default.
                      maxLength: 2048
                      minLength: 1
                      type: string
                    disclose:
                      description: Disclose are the paths of the claims to show it.
                      items:
                        description: A Path is JSONPath with the leading "$." optional,
                          such as address.city or roles[*].
                        maxLength: 512
                        minLength: 1
                        type: string
                      maxItems: 256
                      type: array
                    header:
                      description: |-
                        Header carries the presentation. The default, SDJWT-Presentation, keeps the
                        caller's own Authorization.
                      enum:
                      - SDJWT-Presentation
                      - Authorization
                      type: string
                    port:
                      description: |-
                        Port is where the proxy offers it, on loopback. The proxy runs without
                        privileges, so it is 1024 at least.
                      format: int32
                      maximum: 65535
                      minimum: 1024
                      type: integer
                    proof:
                      description: |-
                        Proof is Connection by default for https to a Service of the cluster, and
                        else SingleUse.
                      enum:
                      - Connection
                      - SingleUse
                      type: string
                    url:
                      description: URL of the service, such as https://payments.shop.svc:8080.
                      maxLength: 2048
                      type: string
                      x-kubernetes-validations:
                      - message: must start with https://, http:// or h2c:// and a
                          host, and have no user, query or fragment
                        rule: self.matches('^(https|http|h2c)://[^/?#@]+(/[^?#]*)?$')
                          && isURL(self) && url(self).getHostname() != ''
                  required:
                  - port
                  - url
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .proof
                    message: Connection needs TLS; use an https URL, or SingleUse
                    rule: '!has(self.proof) || self.proof != ''Connection'' || self.url.startsWith(''https://'')'
                maxItems: 64
                type: array
                x-kubernetes-list-map-keys:
                - port
                x-kubernetes-list-type: map
              state:
                default: Active
                description: State covers every unexpired token of this object. Revoked
                  is final.
                enum:
                - Active
                - Suspended
                - Revoked
                type: string
                x-kubernetes-validations:
                - message: revocation is final; delete this SDCredential and create
                    it again
                  rule: oldSelf != 'Revoked' || self == 'Revoked'
              type:
                description: |-
                  Type is vct, or the format's own type claim. The format sd-jwt and the
                  drafts have none.
                maxLength: 2048
                minLength: 1
                type: string
            required:
            - issuerKeyRef
            type: object
            x-kubernetes-validations:
            - fieldPath: .renewBefore
              message: must be half of duration at most
              rule: '!has(self.renewBefore) || 2.0 * (double(duration(self.renewBefore.replace(''d'',
                ''h'')).getSeconds()) + (self.renewBefore.contains(''d'') ? double(self.renewBefore.split(''d'')[0])
                * 82800.0 : 0.0)) <= (double(duration(self.duration.replace(''d'',
                ''h'')).getSeconds()) + (self.duration.contains(''d'') ? double(self.duration.split(''d'')[0])
                * 82800.0 : 0.0))'
            - fieldPath: .batchSize
              message: members of a batch share no holder key; use the binding Generated,
                or a batchSize of 1
              rule: self.batchSize == 1 || self.holder.binding != 'Provided'
            - fieldPath: .serviceAccountName
              message: the binding Pod needs the service account whose pods get the
                credential
              rule: self.holder.binding != 'Pod' || has(self.serviceAccountName)
            - fieldPath: .podClaims
              message: needs the binding Pod
              rule: self.holder.binding == 'Pod' || !has(self.podClaims) || size(self.podClaims)
                == 0
            - fieldPath: .services
              message: 'the binding None has no key to make a proof with; remove proof:
                Connection, or use another binding'
              rule: self.holder.binding != 'None' || !has(self.services) || !self.services.exists(s,
                has(s.proof) && s.proof == 'Connection')
          status:
            description: SDCredentialStatus describes the tokens in the Secret.
            properties:
              conditions:
                description: Conditions holds Ready and Renewable.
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
              expiresAt:
                description: ExpiresAt is their exp.
                format: date-time
                type: string
              issuedAt:
                description: IssuedAt is their iat.
                format: date-time
                type: string
              keyID:
                description: KeyID is the kid that signed them.
                type: string
              observedGeneration:
                description: ObservedGeneration is the generation that this status
                  describes.
                format: int64
                type: integer
              renewalTime:
                description: RenewalTime is when they will be replaced.
                format: date-time
                type: string
              revision:
                description: Revision counts issuances.
                format: int64
                type: integer
              secretName:
                description: SecretName is the Secret that holds them.
                type: string
              unlistedUntil:
                description: |-
                  UnlistedUntil is when the last token that has no status entry expires. Until
                  then that token passes, whatever spec.state says.
                format: date-time
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
