groups:
- name: sdjwt-operator
  rules:
  - alert: SDJWTControllerAbsent
    expr: absent(leader_election_master_status{name="sdjwt-operator-controller"} == 1)
    for: 10m
    labels: {severity: critical}
    annotations:
      summary: No controller is at work, so nothing is renewed or revoked.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtcontrollerabsent
  - alert: SDJWTCredentialExpired
    expr: max by (namespace, name) (sdjwt_credential_expiry_seconds) <= 0
    for: 1m
    labels: {severity: critical}
    annotations:
      summary: The SDCredential {{ $labels.namespace }}/{{ $labels.name }} expired before it was renewed.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtcredentialexpired
  - alert: SDJWTRenewalsFailing
    # The second half sees a counter's first failure, which increase() cannot.
    expr: >-
      sum by (namespace, reason) (increase(sdjwt_credential_renewal_failures_total[30m]) > 0
      or (sdjwt_credential_renewal_failures_total unless sdjwt_credential_renewal_failures_total offset 30m)) > 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: Renewals in {{ $labels.namespace }} failed with {{ $labels.reason }}.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtrenewalsfailing
  - alert: SDJWTIssuerKeyNotReady
    expr: max by (namespace, name) (sdjwt_issuer_key_ready) == 0
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: The IssuerKey {{ $labels.namespace }}/{{ $labels.name }} cannot sign.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtissuerkeynotready
  - alert: SDJWTRotationBlocked
    # A key that cannot sign has an alert of its own.
    expr: max by (namespace, name) (sdjwt_issuer_key_rotatable) == 0 unless on (namespace, name) sdjwt_issuer_key_ready == 0
    for: 1h
    labels: {severity: warning}
    annotations:
      summary: The IssuerKey {{ $labels.namespace }}/{{ $labels.name }} signs, but cannot be rotated.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtrotationblocked
  - alert: SDJWTIssuerKeyOld
    expr: max by (namespace, name) (sdjwt_issuer_key_age_seconds) > 400 * 86400
    labels: {severity: warning}
    annotations:
      summary: The IssuerKey {{ $labels.namespace }}/{{ $labels.name }} has not been rotated for 400 days.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtissuerkeyold
  - alert: SDJWTStatusListStale
    expr: max by (namespace, name) (sdjwt_status_list_age_seconds) > 3 * 3600
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: The StatusList {{ $labels.namespace }}/{{ $labels.name }} is not being signed. At the age of 24 hours its tokens are refused.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtstatusliststale
  - alert: SDJWTVerifierCannotDecide
    expr: sum by (namespace, policy, reason) (rate(sdjwt_verdicts_total{reason=~"StatusUnknown|Unavailable"}[5m])) > 0
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: The policy {{ $labels.namespace }}/{{ $labels.policy }} answers {{ $labels.reason }}.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtverifiercannotdecide
  - alert: SDJWTBundleStale
    expr: max by (namespace, policy) (sdjwt_bundle_age_seconds) > 30
    for: 2m
    labels: {severity: critical}
    annotations:
      summary: Guards of the policy {{ $labels.namespace }}/{{ $labels.policy }} see no revocation or change of policy.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtbundlestale
  - alert: SDJWTVerifierCutOff
    expr: rate(sdjwt_verifier_api_errors_total[3m]) > 0
    for: 10m
    labels: {severity: critical}
    annotations:
      summary: The verifier {{ $labels.pod }} cannot read from the API server, and sees no revocation or change of policy.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtverifiercutoff
  - alert: SDJWTVerifierOverloaded
    expr: sum(rate(sdjwt_requests_shed_total[5m])) > 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: A verifier has too many requests in flight, and turns some away.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtverifieroverloaded
  - alert: SDJWTVerifierSlow
    expr: histogram_quantile(0.99, sum by (namespace, policy, le) (rate(sdjwt_verdict_duration_seconds_bucket[5m]))) > 0.25
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: One verdict in a hundred of the policy {{ $labels.namespace }}/{{ $labels.policy }} takes over 250 ms.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtverifierslow
  - alert: SDJWTNamespaceUnreadable
    expr: min by (namespace) (sdjwt_namespace_readable) == 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: The namespace {{ $labels.namespace }} is not served, because the operator may not read it.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtnamespaceunreadable
  - alert: SDJWTKeyStoreUnavailable
    expr: min by (store) (sdjwt_key_store_available) == 0
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: The key store {{ $labels.store }} does not answer or refuses, so its keys sign nothing.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtkeystoreunavailable
  - alert: SDJWTGrantWithdrawn
    # The grace period is 15 minutes by default, so this cannot wait long.
    expr: max by (namespace, name) (sdjwt_issuer_key_ungranted_tokens) > 0
    for: 1m
    labels: {severity: critical}
    annotations:
      summary: Tokens of the IssuerKey {{ $labels.namespace }}/{{ $labels.name }} are suspended for want of a grant, and will be revoked.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtgrantwithdrawn
  - alert: SDJWTIssuerKeyManagedElsewhere
    expr: max by (namespace, name) (sdjwt_issuer_key_managed_elsewhere) == 1
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: Two installs serve the IssuerKey {{ $labels.namespace }}/{{ $labels.name }}, and one stands back.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtissuerkeymanagedelsewhere
  - alert: SDJWTServiceCertificateExpiring
    expr: sdjwt_service_certificate_expiry_seconds < 86400
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: The certificate of the policy {{ $labels.namespace }}/{{ $labels.name }} was not renewed, and ends within a day.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtservicecertificateexpiring
  - alert: SDJWTWritesContested
    expr: sum by (kind) (increase(sdjwt_contested_writes_total[10m])) > 0
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: Something else keeps changing a {{ $labels.kind }} that the controller writes.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtwritescontested
  - alert: SDJWTPolicyInAudit
    expr: sum by (namespace, policy) (increase(sdjwt_audited_refusals_total[1h])) > 0
    for: 24h
    labels: {severity: warning}
    annotations:
      summary: For a day, the policy {{ $labels.namespace }}/{{ $labels.policy }} has let calls through that it would refuse, because its mode is Audit.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtpolicyinaudit
  - alert: SDJWTPodsCannotFetch
    expr: sum(rate(sdjwt_issuance_requests_total{result="temporarily_unavailable"}[5m])) > 0
    for: 10m
    labels: {severity: critical}
    annotations:
      summary: The controller cannot give pods their credentials, and theirs will run out.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtpodscannotfetch
  - alert: SDJWTProxyHasNoCredential
    expr: sdjwt_proxy_credential_remaining_seconds <= 0
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: The proxy of {{ $labels.namespace }}/{{ $labels.pod }} has no credential to present.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtproxyhasnocredential
  - alert: SDJWTServiceNotOffered
    expr: sdjwt_proxy_services_not_offered > 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: The proxy of {{ $labels.namespace }}/{{ $labels.pod }} cannot serve an entry of its services.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtservicenotoffered
  - alert: SDJWTCallsFailing
    expr: sum by (namespace, sidecar, upstream) (rate(sdjwt_sidecar_calls_total{verdict=~"Failed|Undelivered|Unavailable"}[5m])) > 0
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: Calls to {{ $labels.upstream }} fail at a {{ $labels.sidecar }} in {{ $labels.namespace }}.
      runbook_url: https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md#sdjwtcallsfailing
