---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: issuerkeys.sdjwt.dev
spec:
  group: sdjwt.dev
  names:
    categories:
    - sdjwt
    kind: IssuerKey
    listKind: IssuerKeyList
    plural: issuerkeys
    singular: issuerkey
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .spec.format
      name: Format
      type: string
    - jsonPath: .status.nextRotation
      name: Next rotation
      type: string
    - jsonPath: .status.issuer
      name: Issuer
      priority: 1
      type: string
    - jsonPath: .status.activeKeyID
      name: Key
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: An IssuerKey is a signing key that the operator keeps, publishes
          and rotates.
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
            default:
              format: sd-jwt-vc
            description: IssuerKeySpec describes a signing key, and who may use it.
            properties:
              algorithm:
                description: |-
                  Algorithm is ES256 by default, or the usual one for an imported or a remote key.
                  Changing it starts a rotation.
                enum:
                - ES256
                - ES384
                - ES512
                - EdDSA
                - Ed25519
                - PS256
                - PS384
                - PS512
                - RS256
                - RS384
                - RS512
                type: string
              format:
                default: sd-jwt-vc
                description: Format is the one format that this key signs.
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
                x-kubernetes-validations:
                - message: a key signs one format; create another IssuerKey
                  rule: self == oldSelf
              grantGrace:
                default: 15m
                description: |-
                  GrantGrace is how long a token that no grant allows stays suspended before it
                  is revoked. 0s revokes at once.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 90s, 1h30m or 7d
                  rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
              grants:
                description: |-
                  Grants let namespaces use this key. Its own namespace uses it freely, unless
                  a grant names or selects it.
                items:
                  description: A Grant lets some namespaces have some credentials
                    signed.
                  properties:
                    namespaceSelector:
                      description: NamespaceSelector picks them by label; {} picks
                        all.
                      properties:
                        matchExpressions:
                          description: matchExpressions is a list of label selector
                            requirements. The requirements are ANDed.
                          items:
                            description: |-
                              A label selector requirement is a selector that contains values, a key, and an operator that
                              relates the key and values.
                            properties:
                              key:
                                description: key is the label key that the selector
                                  applies to.
                                type: string
                              operator:
                                description: |-
                                  operator represents a key's relationship to a set of values.
                                  Valid operators are In, NotIn, Exists and DoesNotExist.
                                type: string
                              values:
                                description: |-
                                  values is an array of string values. If the operator is In or NotIn,
                                  the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                  the values array must be empty. This array is replaced during a strategic
                                  merge patch.
                                items:
                                  type: string
                                type: array
                                x-kubernetes-list-type: atomic
                            required:
                            - key
                            - operator
                            type: object
                          type: array
                          x-kubernetes-list-type: atomic
                        matchLabels:
                          additionalProperties:
                            type: string
                          description: |-
                            matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                            map is equivalent to an element of matchExpressions, whose key field is "key", the
                            operator is "In", and the values array contains only "value". The requirements are ANDed.
                          type: object
                      type: object
                      x-kubernetes-map-type: atomic
                    namespaces:
                      description: Namespaces that the grant serves.
                      items:
                        description: A NamespaceName is the name of a namespace.
                        maxLength: 63
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                        type: string
                      minItems: 1
                      type: array
                    rule:
                      description: |-
                        Rule is CEL that must be true. It sees claims, hidden (the hidden paths) and
                        object (the SDCredential).
                      maxLength: 4096
                      minLength: 1
                      type: string
                    types:
                      description: Types that may be issued; any if absent.
                      items:
                        type: string
                      minItems: 1
                      type: array
                  type: object
                  x-kubernetes-validations:
                  - message: give either namespaces or namespaceSelector
                    rule: has(self.namespaces) != has(self.namespaceSelector)
                maxItems: 256
                type: array
                x-kubernetes-list-type: atomic
              holders:
                default: Secrets
                description: 'Holders says who holds this key''s credentials: Secrets,
                  or the pods themselves.'
                enum:
                - Secrets
                - Pods
                type: string
              import:
                description: Import takes the key from a Secret of yours, which is
                  never written to.
                properties:
                  key:
                    default: tls.key
                    description: Key is the entry of that Secret.
                    maxLength: 253
                    type: string
                  secretName:
                    description: SecretName names a Secret with the label sdjwt.dev/use=signing-key.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - secretName
                type: object
              issuer:
                description: |-
                  Issuer is the iss claim. The default, <public-url>/<namespace>/<name>, or its
                  did:web for the format ebsi, is fixed when the first key is made.
                maxLength: 2048
                minLength: 1
                type: string
              keyStore:
                description: |-
                  KeyStore names one of the administrator's key stores. The private key then
                  stays there, under the name in status.remoteKey.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                type: string
              maxDuration:
                default: 365d
                description: MaxDuration is the longest credential that this key signs.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be 10s at least
                  rule: self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d',
                    'h')) >= duration('10s')
                - message: must be a duration such as 90s, 1h30m or 7d
                  rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
              rotation:
                default: {}
                description: Rotation says when the key is replaced.
                properties:
                  every:
                    default: 90d
                    description: |-
                      Every is how long a key signs before the next is published; 0s for no
                      schedule. An imported or a remote key rotates only when it changes at its source.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be 10s at least, or 0s for no schedule
                      rule: self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d',
                        'h')) >= duration('10s') || duration(self.replace('d', 'h'))
                        == duration('0s')
                    - message: must be a duration such as 90s, 1h30m or 7d
                      rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
                  publishAhead:
                    default: 10m
                    description: PublishAhead is how long a new key is public before
                      it signs.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 90s, 1h30m or 7d
                      rule: self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')
                type: object
              secretName:
                description: |-
                  SecretName is where the private keys are kept; <name>-signing-key by default.
                  The Secret outlives this object.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              statusList:
                default: {}
                description: StatusList says whether tokens can be suspended and revoked.
                properties:
                  enabled:
                    default: true
                    description: Enabled gives each token an entry in a Token Status
                      List.
                    type: boolean
                type: object
              typ:
                description: Typ is the typ header, for the formats that do not fix
                  one.
                maxLength: 128
                minLength: 1
                type: string
                x-kubernetes-validations:
                - message: this typ marks another kind of JWT; choose one like example+sd-jwt
                  rule: '!self.matches(''(?i)^(application/)?(statuslist|kb)[+]jwt$'')'
            type: object
            x-kubernetes-validations:
            - fieldPath: .typ
              message: this format fixes its typ; leave typ out, or use the format
                sd-jwt
              rule: '!has(self.typ) || self.format in [''sd-jwt'', ''sd-jwt-draft-06'',
                ''sd-jwt-draft-02'']'
            - fieldPath: .issuer
              message: the format ebsi needs a DID as its issuer
              rule: self.format != 'ebsi' || !has(self.issuer) || self.issuer.startsWith('did:')
            - fieldPath: .issuer
              message: the format jwt needs a URL with no query or fragment as its
                issuer, since services find its keys there
              rule: self.format != 'jwt' || !has(self.issuer) || self.issuer.matches('^https?://[^/?#@
                ]+(/[^?# ]*)?$')
            - fieldPath: .holders
              message: a key for pods signs the format sd-jwt-vc only
              rule: self.holders != 'Pods' || self.format == 'sd-jwt-vc'
            - fieldPath: .keyStore
              message: a key is either imported or in a key store; leave one of them
                out
              rule: '!has(self.keyStore) || !has(self.__import__)'
          status:
            description: IssuerKeyStatus is what verifiers and people read.
            properties:
              activeKeyID:
                description: ActiveKeyID is the kid that signs.
                type: string
              conditions:
                description: Conditions holds Ready and Rotatable.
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
                description: Controller says which install of the operator manages
                  this key.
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
              holders:
                description: |-
                  Holders is what the stored keys sign for. If an earlier release has dropped
                  spec.holders, that may be set to this value again.
                enum:
                - Secrets
                - Pods
                type: string
              issuer:
                description: Issuer is the iss claim of this key's credentials.
                type: string
              jwks:
                description: |-
                  JWKS holds the public keys: the active one, the next, and those whose
                  tokens may not have expired.
                properties:
                  keys:
                    description: Keys are public JSON Web Keys.
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                required:
                - keys
                type: object
              longestDuration:
                description: |-
                  LongestDuration is that of the longest credential that the active key may have
                  signed. Like WithdrawnKeys, it repeats what the keys' Secret holds, in case
                  that cannot be written or is reverted.
                type: string
              nextRotation:
                description: NextRotation is when the next key is published or, once
                  it is, signs.
                format: date-time
                type: string
              observedGeneration:
                description: ObservedGeneration is the generation that this status
                  describes.
                format: int64
                type: integer
              observedRotate:
                description: |-
                  ObservedRotate is the last value of the annotation sdjwt.dev/rotate that was
                  seen while the keys were there. Only a later request replaces a lost key.
                type: string
              remoteKey:
                description: RemoteKey is the name of the key in spec.keyStore.
                type: string
              withdrawnKeys:
                description: WithdrawnKeys are the ids of the keys that are never
                  published again.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
            type: object
        type: object
        x-kubernetes-validations:
        - fieldPath: .spec.holders
          message: a key signs for Secrets or for pods, never both; create another
            IssuerKey
          rule: 'self.spec.holders == oldSelf.spec.holders || self.spec.holders ==
            (has(oldSelf.status) && has(oldSelf.status.holders) ? oldSelf.status.holders
            : ''Pods'')'
    served: true
    storage: true
    subresources:
      status: {}
