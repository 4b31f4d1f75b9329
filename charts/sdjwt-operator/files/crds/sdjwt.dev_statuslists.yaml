---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: statuslists.sdjwt.dev
spec:
  group: sdjwt.dev
  names:
    categories:
    - sdjwt
    kind: StatusList
    listKind: StatusListList
    plural: statuslists
    singular: statuslist
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.issuerKeyName
      name: Issuer key
      type: string
    - jsonPath: .spec.closed
      name: Closed
      type: boolean
    - jsonPath: .spec.uri
      name: URI
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          A StatusList says which tokens of an IssuerKey are suspended or revoked. Only
          the controller writes it.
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
            description: |-
              StatusListSpec is a Token Status List with the controller's records. It is all
              in the spec, because backups drop a status.
            properties:
              closed:
                description: Closed says that the list takes no more tokens, and that
                  Records is complete.
                type: boolean
              issuerKeyName:
                description: IssuerKeyName names the IssuerKey, in this namespace,
                  whose tokens are listed.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              issuerKeyUID:
                description: IssuerKeyUID is that object's UID. Another UID there
                  means a restore.
                type: string
              records:
                description: Records ties entries to the SDCredentials that have them,
                  as gzipped JSON.
                format: byte
                type: string
              statuses:
                description: |-
                  Statuses is the list's lst at two bits an entry. It is ahead of Token while
                  the key cannot sign.
                type: string
              token:
                description: Token is the signed list.
                type: string
              uri:
                description: URI is where tokens say that this list is.
                type: string
              version:
                description: Version is the layout of this spec.
                format: int32
                type: integer
            required:
            - issuerKeyName
            - issuerKeyUID
            - statuses
            - token
            - uri
            - version
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources: {}
