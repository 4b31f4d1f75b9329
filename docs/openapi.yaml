openapi: 3.0.3
info:
  title: sdjwt-operator verifier
  version: v1
  description: Judges SD-JWT presentations against PresentationPolicies. verifier.md is its manual.
paths:
  /v1/verify/{namespace}/{policy}:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/policy"
    post:
      operationId: verify
      summary: Judge a presentation
      requestBody:
        required: true
        description: JSON, or the bare token under its own media type.
        content:
          application/json:
            schema:
              type: object
              required: [presentation]
              additionalProperties: false
              properties:
                presentation:
                  oneOf:
                  - {type: string, minLength: 1}
                  - {type: object, description: A token in a JSON serialization.}
                nonce:
                  type: string
                  minLength: 1
                  description: Must equal the key binding's. Without it the holder picks its own.
                request:
                  type: object
                  description: The HTTP request that the presentation came with, for the policy's rule.
                  required: [method, path]
                  additionalProperties: false
                  properties:
                    method: {type: string, minLength: 1}
                    path: {type: string, minLength: 1, description: "As the client sent it, still percent-encoded. A query is ignored."}
          application/sd-jwt: {}
          application/sd-jwt+json: {}
          application/dc+sd-jwt: {}
          application/vc+sd-jwt: {}
          application/jwt: {}
      responses:
        "200":
          description: The presentation is valid.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Pass"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "404": {$ref: "#/components/responses/NotFound"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/auth/{namespace}/{policy}:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/policy"
    get:
      operationId: auth
      summary: Forward auth
      description: >-
        Any other method, and any longer path without a segment `..`, does the same. The policy's requestFrom says
        whether those, or the headers X-Forwarded-Method and X-Forwarded-Uri, are the request that its rule sees.
      security: [{presentation: []}]
      responses:
        "200":
          description: >-
            The presentation is valid, and the headers that the policy maps are set. Or the policy's mode is Audit,
            and they are empty.
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Refused"}
        "403": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/guard/{namespace}/{policy}:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/policy"
    post:
      operationId: guard
      summary: Judge a call for a guard
      security: [{presentation: []}]
      parameters:
      - {name: Sdjwt-Method, in: header, required: true, schema: {type: string}, description: The call's method.}
      - {name: Sdjwt-Path, in: header, required: true, schema: {type: string}, description: "The call's path, still percent-encoded."}
      - {name: Sdjwt-Claims, in: header, schema: {type: string}, description: "With any value, asks for the claims."}
      - {name: Sdjwt-Peer, in: header, schema: {type: string}, description: "The caller's IP address, for the log."}
      - {name: Sdjwt-Call, in: header, schema: {type: string}, description: Random text. Asking again with the same text is no replay.}
      responses:
        "200": {$ref: "#/components/responses/GuardAnswer"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Refused"}
        "403": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
    get:
      operationId: guardHeaders
      summary: Name the headers that a policy maps, and judge nothing
      responses:
        "200": {$ref: "#/components/responses/GuardAnswer"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/bundle/{namespace}/{policy}:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/policy"
    - $ref: "#/components/parameters/revision"
    get:
      operationId: bundle
      summary: Follow a policy's bundle
      security: [{bundleToken: []}]
      responses:
        "200":
          description: >-
            A line of JSON for each change, and one a second at least. The first has the whole bundle; with no policy in it,
            the stream ends. The lines are for guards, and later releases may add members.
          content:
            application/jsonl: {}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/WrongToken"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/connection/{namespace}/{policy}:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/policy"
    - $ref: "#/components/parameters/revision"
    post:
      operationId: fallback
      summary: Judge a call that a guard's bundle cannot decide
      security: [{bundleToken: []}]
      parameters:
      - {name: Sdjwt-Presentation, in: header, required: true, schema: {type: string}}
      - {name: Sdjwt-Nonce, in: header, schema: {type: string}, description: The nonce of the call's TLS connection.}
      - {name: Sdjwt-Method, in: header, required: true, schema: {type: string}}
      - {name: Sdjwt-Path, in: header, required: true, schema: {type: string}}
      - {name: Sdjwt-Claims, in: header, schema: {type: string}}
      - {name: Sdjwt-Running, in: header, schema: {type: string}, description: "With any value, asks only whether a call that has passed must end. A 200 then allows nothing."}
      responses:
        "200": {$ref: "#/components/responses/GuardAnswer"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/WrongToken"}
        "403": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/admit:
    post:
      operationId: admit
      summary: Validating admission webhook for pods
      requestBody: &review
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/AdmissionReview"}
      responses: &reviewed
        "200":
          description: The verdict is in response.allowed.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/AdmissionReview"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/validate:
    post:
      operationId: validate
      summary: Validating admission webhook for PresentationPolicies
      requestBody: *review
      responses: *reviewed
  /v1/tokenreview/{namespace}/{policy}:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/policy"
    post:
      operationId: tokenReview
      summary: Authentication webhook for the API server
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/TokenReview"}
      responses:
        "200":
          description: The verdict is in status.authenticated.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/TokenReview"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "404": {$ref: "#/components/responses/NotFound"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /.well-known/jwt-vc-issuer/{namespace}/{name}:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/name"
    get:
      operationId: metadata
      summary: An IssuerKey's metadata
      responses:
        "200": {$ref: "#/components/responses/Metadata"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /.well-known/jwt-issuer/{namespace}/{name}:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/name"
    get:
      operationId: metadata2023
      summary: The same, at the address of 2023
      responses:
        "200": {$ref: "#/components/responses/Metadata"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /{namespace}/{name}/did.json:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/name"
    get:
      operationId: didDocument
      summary: The document of an IssuerKey's did:web
      responses:
        "200":
          description: A DID document.
          content:
            application/json:
              schema:
                type: object
                required: ["@context", id, verificationMethod, assertionMethod]
                properties:
                  "@context": {type: array, items: {type: string}}
                  id: {type: string}
                  verificationMethod: {type: array, items: {type: object}}
                  assertionMethod: {type: array, items: {type: string}}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /{namespace}/{name}/.well-known/openid-configuration:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/name"
    get:
      operationId: openIDConfiguration
      summary: OpenID Connect discovery, for an IssuerKey of the format jwt
      responses:
        "200":
          description: Provider metadata.
          content:
            application/json:
              schema:
                type: object
                required: [issuer, jwks_uri, response_types_supported, subject_types_supported, id_token_signing_alg_values_supported]
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /{namespace}/{name}/.well-known/jwks.json:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - $ref: "#/components/parameters/name"
    get:
      operationId: openIDKeys
      summary: The keys of such an IssuerKey
      responses:
        "200":
          description: A JWKS.
          content:
            application/json:
              schema:
                type: object
                required: [keys]
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/status/{namespace}/{list}:
    parameters:
    - $ref: "#/components/parameters/namespace"
    - {name: list, in: path, required: true, schema: {type: string}, description: Name of a StatusList.}
    get:
      operationId: statusList
      summary: A Token Status List
      parameters:
      - {name: time, in: query, schema: {type: string}, description: "Asks for the list of an earlier time, which always answers 501."}
      responses:
        "200":
          description: The signed list.
          content:
            application/statuslist+jwt: {}
        "404": {$ref: "#/components/responses/NotFound"}
        "501":
          description: The request has the parameter time, and earlier lists are not kept.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Failure"}
        "503": {$ref: "#/components/responses/Unavailable"}
components:
  securitySchemes:
    presentation: {type: http, scheme: bearer, bearerFormat: SD-JWT}
    bundleToken: {type: http, scheme: bearer, description: The bundle.token of the policy's Secret.}
  parameters:
    revision:
      name: Sdjwt-Revision
      in: header
      schema: {type: string}
      description: Which bundle the guard has, and since when. A replica that is behind it answers 503.
    namespace: {name: namespace, in: path, required: true, schema: {type: string}}
    policy: {name: policy, in: path, required: true, schema: {type: string}, description: Name of a PresentationPolicy.}
    name: {name: name, in: path, required: true, schema: {type: string}, description: Name of an IssuerKey.}
  responses:
    Refused:
      description: The presentation is refused.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Refusal"}
    WrongToken:
      description: The token is not the policy's. With a reason, it is the presentation that is refused.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Failure"}
    Unavailable:
      description: The verifier could not decide. The reason is Unavailable.
      headers:
        Retry-After: {required: true, schema: {type: integer}}
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Refusal"}
    BadRequest:
      description: The request is not of the shape described here.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Failure"}
    NotFound:
      description: There is no such object.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Failure"}
    TooLarge:
      description: The body is past the limit.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Failure"}
    GuardAnswer:
      description: What a guard gives its service.
      content:
        application/json:
          schema:
            type: object
            required: [allow, headers]
            properties:
              allow: {type: boolean, description: Whether the call may go on; false for a GET.}
              audited: {type: boolean, description: Whether it may only because the policy's mode is Audit.}
              headers:
                type: object
                description: Every header that the policy maps. A value is empty where there is no claim to give.
                additionalProperties: {type: string}
              claims: {type: object, description: "Only if asked for, and only for a valid presentation."}
    Metadata:
      description: The issuer and its public keys.
      content:
        application/json:
          schema:
            type: object
            required: [issuer, jwks]
            properties:
              issuer: {type: string}
              jwks:
                type: object
                required: [keys]
                properties:
                  keys: {type: array, items: {type: object}}
  schemas:
    Pass:
      type: object
      required: [valid, claims, issuer]
      properties:
        valid: {type: boolean, enum: [true]}
        claims: {type: object, description: The plain and the disclosed claims.}
        issuer:
          type: object
          description: The policy's entry that matched.
          required: [id, issuer, format]
          properties:
            id:
              type: string
              description: namespace/name of an IssuerKey, or namespace/policy/issuer of an outside issuer.
            issuer: {type: string}
            format: {type: string}
            issuerKeyRef:
              type: object
              required: [namespace, name]
              properties:
                namespace: {type: string}
                name: {type: string}
    Refusal:
      type: object
      required: [valid, reason, message]
      properties:
        valid: {type: boolean, enum: [false]}
        reason: {$ref: "#/components/schemas/Reason"}
        message: {type: string, description: For people; its words may change.}
    Failure:
      type: object
      required: [valid, message]
      properties:
        valid: {type: boolean, enum: [false]}
        message: {type: string}
    Reason:
      type: string
      enum: [Malformed, LimitExceeded, BadAlgorithm, BadSignature, UntrustedIssuer, WrongType, BadDisclosure, Expired,
        NotYetValid, WrongAudience, KeyBindingMissing, KeyBindingInvalid, Replayed, Revoked, Suspended, StatusUnknown,
        ClaimMissing, RuleFailed, PolicyInvalid, Unavailable]
    AdmissionReview:
      type: object
      description: As Kubernetes defines it.
      required: [apiVersion, kind]
      properties:
        apiVersion: {type: string, enum: [admission.k8s.io/v1]}
        kind: {type: string, enum: [AdmissionReview]}
        request: {type: object}
        response: {type: object}
    TokenReview:
      type: object
      description: As Kubernetes defines it.
      required: [apiVersion, kind]
      properties:
        apiVersion: {type: string, enum: [authentication.k8s.io/v1, authentication.k8s.io/v1beta1]}
        kind: {type: string, enum: [TokenReview]}
        spec: {type: object}
        status: {type: object}
