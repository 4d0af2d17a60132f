# Has cert-manager issue and renew the certificate of the pool `lake` in the namespace `default`, from a CA of its own.
# Then give the pool `s3: {tls: {secretRef: {name: lake-tls}}}`. The datasets' Secrets get the CA as `ca.crt`.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata: {name: self-signed}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {name: lake-ca}
spec:
  issuerRef: {name: self-signed}
  secretName: lake-ca
  isCA: true
  commonName: lake-ca
  duration: 87600h
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata: {name: lake-ca}
spec:
  ca: {secretName: lake-ca}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {name: lake-tls}
spec:
  issuerRef: {name: lake-ca}
  secretName: lake-tls
  dnsNames:
    - lake-s3.default.svc
    - "*.lake-s3.default.svc"
