//! JSON over HTTP to a BMC, a webhook or Prometheus. Credentials go to that host alone: no link or redirect
//! leads elsewhere.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{Method, Request, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use serde_json::Value;

use crate::platform::Secret;

const MAX_REPLY_BYTES: usize = 4 << 20;

/// No variant holds credentials, a query or the body of a reply, since these errors are shown in a pool's status.
#[derive(Debug, thiserror::Error)]
pub(crate) enum HttpError {
    #[error("its address is not a URL")]
    BadAddress(#[source] http::uri::InvalidUri),
    #[error("ca.crt is not PEM")]
    BadCertificate(#[source] pem::Error),
    #[error("put its certificate, or its CA's, in the Secret as ca.crt, or set insecureSkipVerify")]
    Unverifiable,
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error("the BMC links to something that is not a path")]
    BadLink,
    #[error(transparent)]
    BadRequest(#[from] http::Error),
    #[error("cannot reach {host}")]
    Unreachable { host: String, source: hyper_util::client::legacy::Error },
    /// The body of a refusal is not repeated: it would show a pool's author what any URL answers.
    #[error("{method} {path} gave {status}")]
    Refused { method: Method, path: String, status: StatusCode },
    #[error("cannot read the reply from {host}")]
    UnreadableReply { host: String, source: Box<dyn std::error::Error + Send + Sync> },
    #[error("the reply is not JSON")]
    NotJson(#[source] serde_json::Error),
}

type Result<T, E = HttpError> = std::result::Result<T, E>;

pub(crate) struct Endpoint {
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    address: Uri,
    authorization: Option<String>,
}

impl Endpoint {
    pub fn new(address: &str, skip_verification: bool, secret: &Secret) -> Result<Self> {
        let address = address.parse::<Uri>().map_err(HttpError::BadAddress)?;
        let known = known_certificates(secret)?;
        if address.scheme_str() == Some("https") && !skip_verification && known.is_empty() {
            return Err(HttpError::Unverifiable);
        }
        let provider = ebb_protocol::tls::provider();
        let trust = Trust { known, skip_verification, algorithms: provider.signature_verification_algorithms };
        let tls = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let tls = tls.dangerous().with_custom_certificate_verifier(Arc::new(trust)).with_no_client_auth();
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().build();

        let authorization = authorization(secret);
        Ok(Self { client: Client::builder(TokioExecutor::new()).build(connector), address, authorization })
    }

    /// The path and query of the address.
    pub fn path(&self) -> &str {
        self.address.path_and_query().map_or("/", |path| path.as_str())
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        let reply = self.send(Method::GET, path, Bytes::new()).await?;
        serde_json::from_slice(&reply).map_err(HttpError::NotJson)
    }

    pub async fn post(&self, path: &str, body: &Value) -> Result<()> {
        self.send(Method::POST, path, body.to_string().into()).await?;
        Ok(())
    }

    /// Returns the body of the reply.
    async fn send(&self, method: Method, path: &str, body: Bytes) -> Result<Bytes> {
        if !path.starts_with('/') {
            return Err(HttpError::BadLink);
        }
        let request = self.request(&method, path, body)?;
        let reply = self.client.request(request).await;
        let reply = reply.map_err(|source| HttpError::Unreachable { host: self.host(), source })?;
        if !reply.status().is_success() {
            let without_query = path.split('?').next().unwrap_or(path);
            return Err(HttpError::Refused { method, path: without_query.into(), status: reply.status() });
        }
        let body = Limited::new(reply.into_body(), MAX_REPLY_BYTES).collect().await;
        let body = body.map_err(|source| HttpError::UnreadableReply { host: self.host(), source })?;
        Ok(body.to_bytes())
    }

    /// A request for `path` on the address's own host.
    fn request(&self, method: &Method, path: &str, body: Bytes) -> http::Result<Request<Full<Bytes>>> {
        let mut parts = self.address.clone().into_parts();
        parts.path_and_query = Some(path.parse()?);
        let uri = Uri::from_parts(parts)?;
        let mut request = Request::builder().method(method).uri(uri).header(header::ACCEPT, "application/json");
        if !body.is_empty() {
            request = request.header(header::CONTENT_TYPE, "application/json");
        }
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        request.body(Full::new(body))
    }

    /// The host alone, without any username and password that the address has.
    fn host(&self) -> String {
        self.address.host().unwrap_or_default().into()
    }
}

/// The certificates in the Secret's `ca.crt`.
fn known_certificates(secret: &Secret) -> Result<Vec<CertificateDer<'static>>> {
    let Some(text) = secret.get("ca.crt") else { return Ok(Vec::new()) };
    let certificates: Result<_, pem::Error> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    certificates.map_err(HttpError::BadCertificate)
}

/// The `Authorization` header for the Secret's token, or else for its username and password.
fn authorization(secret: &Secret) -> Option<String> {
    let field = |name| secret.get(name).map(|text| text.trim_end_matches(['\r', '\n']));
    if let Some(token) = field("token") {
        return Some(format!("Bearer {token}"));
    }
    let login = format!("{}:{}", field("username")?, field("password").unwrap_or_default());
    Some(format!("Basic {}", BASE64_STANDARD.encode(login)))
}

/// Most BMCs sign their own certificate, and name no host in it. So a known certificate is trusted as it
/// is, as well as for what it has signed.
#[derive(Debug)]
struct Trust {
    known: Vec<CertificateDer<'static>>,
    skip_verification: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if !self.skip_verification && !self.known.contains(leaf) {
            let leaf = ParsedCertificate::try_from(leaf)?;
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(self.known.clone());
            verify_server_cert_signed_by_trust_anchor(&leaf, &roots, chain, now, self.algorithms.all)?;
            rustls::client::verify_server_name(&leaf, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
