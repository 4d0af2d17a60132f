# Serves the pool `lake` outside the cluster, at https://s3.example.org. TLS ends at the Gateway, so the pool has no
# `s3.tls`. Give the pool `s3: {externalEndpoint: "https://s3.example.org"}`, which its datasets' Secrets then pass on.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: lake}
spec:
  gatewayClassName: traefik # one of `kubectl get gatewayclasses`
  listeners:
    - name: s3
      hostname: s3.example.org
      port: 443
      protocol: HTTPS
      tls:
        certificateRefs: [{name: s3-example-org}] # a Secret with that name's certificate
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: lake}
spec:
  parentRefs: [{name: lake}]
  rules:
    - backendRefs: [{name: lake-s3, port: 9000}]
      # A large object may take any time.
      timeouts: {request: 0s}
