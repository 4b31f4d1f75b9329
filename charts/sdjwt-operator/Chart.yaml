apiVersion: v2
name: sdjwt-operator
description: Issues SD-JWT credentials into Secrets, and verifies presentations
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [sd-jwt, credentials, workload-identity]
