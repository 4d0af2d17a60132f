apiVersion: v2
name: ebb
description: An S3-compatible, erasure-coded dataset store that keeps parity switched off.
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.33.0-0"
keywords: [storage, s3, erasure-coding, batch]
