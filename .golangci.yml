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
        api:
          files: ["**/api/**", "!$test"]
          deny:
            - pkg: github.com/sdjwt-operator/sdjwt-operator
              desc: the kinds import nothing else of ours
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/sdjwt-operator/sdjwt-operator]
