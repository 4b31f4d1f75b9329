version: "2"
run:
  build-tags: [e2e, interop, bench]
  timeout: 20m
linters:
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    depguard:
      rules:
        jwx:
          files: ["!**/internal/encoding/jose/**"]
          deny:
            - pkg: github.com/lestrrat-go/jwx
              desc: only internal/encoding/jose imports jwx
        jwx-jwt:
          deny:
            - pkg: github.com/lestrrat-go/jwx/v2/jwt
              desc: it does not escape claim names (GHSA-4cf7-xm37-g63h)
        pkg:
          files: ["**/pkg/**", "!$test"]
          deny:
            - pkg: k8s.io
              desc: a program that imports only pkg links no Kubernetes package
            - pkg: sigs.k8s.io
              desc: a program that imports only pkg links no Kubernetes package
        key-stores:
          files: ["!**/internal/issuer/keystore/**", "!**/internal/testkit/**"]
          deny:
            - pkg: github.com/aws
              desc: only internal/issuer/keystore talks to a key store
        api:
          files: ["**/api/**", "!$test"]
          deny:
            - pkg: github.com/sdjwt-operator/sdjwt-operator
              desc: the kinds import nothing else of ours
        # The layers of internal/, as docs/architecture.md draws them.
        only-cli-imports-cli:
          files: ["**/internal/**", "**/pkg/**", "**/controllers/**", "!**/internal/cli/**", "!**/internal/testkit/**"]
          deny:
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/cli, desc: the command stands above all else}
        issuer:
          files: ["**/internal/issuer/**"]
          deny:
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/holder, desc: no role imports another}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/verifier, desc: no role imports another}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/controllers, desc: no role imports another}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/pkg/workload, desc: no role imports another}
        holder:
          files: ["**/internal/holder/**"]
          deny:
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/issuer, desc: no role imports another}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/verifier, desc: no role imports another}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/controllers, desc: no role imports another}
        verifier:
          files: ["**/internal/verifier/**"]
          deny:
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/issuer, desc: no role imports another}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/holder, desc: no role imports another}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/controllers, desc: no role imports another}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/pkg/workload, desc: no role imports another}
        shared:
          files: ["**/internal/exchange/**", "**/internal/expr/**", "**/internal/encoding/**", "**/pkg/sdjwt/**"]
          deny:
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/issuer, desc: what the roles share imports no role}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/holder, desc: what the roles share imports no role}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/verifier, desc: what the roles share imports no role}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/controllers, desc: what the roles share imports no role}
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/pkg/workload, desc: what the roles share imports no role}
        below-exchange:
          files: ["**/internal/expr/**", "**/internal/encoding/**", "**/pkg/sdjwt/**"]
          deny:
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/exchange, desc: exchange stands above this}
        beside-expr:
          files: ["**/internal/exchange/**", "**/internal/encoding/**"]
          deny:
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/expr, desc: expr is for the roles and pkg/sdjwt}
        testkit:
          files: ["$all", "!$test", "!**/internal/testkit/**", "!**/hack/**", "!**/test/**"]
          deny:
            - {pkg: github.com/sdjwt-operator/sdjwt-operator/internal/testkit, desc: nothing that ships imports testkit}
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/sdjwt-operator/sdjwt-operator]
