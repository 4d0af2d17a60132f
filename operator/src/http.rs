//! JSON over HTTP to a BMC, a webhook or Prometheus. Credentials go to that host alone: no link or redirect
//! leads elsewhere.

use std::error::Error;
use std::io;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri, header};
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
use rustls::{AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use serde_json::Value;
use url::{Position, Url};

use crate::platform::Secret;

const MAX_REPLY_BYTES: usize = 4 << 20;
const MAX_REDIRECTS: usize = 5;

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
    #[error("{host} must offer TLS 1.2 or later, ECDHE, AES-GCM or ChaCha20, and an X.509 version 3 certificate")]
    UnsupportedTls { host: String, source: hyper_util::client::legacy::Error },
    #[error("{path} redirects to another scheme, host or port, where the credentials are not sent")]
    ForeignRedirect { path: String },
    #[error("{path} redirects more than {MAX_REDIRECTS} times")]
    TooManyRedirects { path: String },
    /// The body of a refusal is not repeated: it would show a pool's author what any URL answers.
    #[error("{method} {path} gave {status}")]
    Refused { method: Method, path: String, status: StatusCode },
    #[error("cannot read the reply from {host}")]
    UnreadableReply { host: String, source: Box<dyn Error + Send + Sync> },
    #[error("the reply is not JSON")]
    NotJson(#[source] serde_json::Error),
}

impl HttpError {
    /// Whether the server has refused the credentials.
    pub fn is_login_refused(&self) -> bool {
        matches!(self, Self::Refused { status, .. } if *status == StatusCode::UNAUTHORIZED)
    }

    /// Whether the server may have acted on the request, although no answer has come.
    pub fn is_outcome_unknown(&self) -> bool {
        match self {
            Self::Unreachable { source, .. } => !source.is_connect(),
            Self::UnreadableReply { .. } => true,
            _ => false,
        }
    }
}

type Result<T, E = HttpError> = std::result::Result<T, E>;

pub(crate) struct Endpoint {
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    address: Uri,
    authorization: Option<String>,
    extra_headers: HeaderMap,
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

        let client = Client::builder(TokioExecutor::new()).build(connector);
        Ok(Self { client, address, authorization: authorization(secret), extra_headers: HeaderMap::new() })
    }

    /// Sends this header with every request. `name` must be in lower case.
    pub fn add_header(&mut self, name: &'static str, value: HeaderValue) {
        self.extra_headers.insert(name, value);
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

    /// Returns the body of the reply. It follows redirects that keep the address's scheme, host and port.
    async fn send(&self, method: Method, path: &str, body: Bytes) -> Result<Bytes> {
        if !path.starts_with('/') {
            return Err(HttpError::BadLink);
        }
        let shown_path = path.split('?').next().unwrap_or(path).to_owned();
        let mut next_path = path.to_owned();
        for _ in 0..=MAX_REDIRECTS {
            let request = self.request(&method, &next_path, body.clone())?;
            let uri = request.uri().clone();
            let reply = self.client.request(request).await.map_err(|source| self.explain(source))?;
            let status = reply.status();
            if status.is_success() {
                let body = Limited::new(reply.into_body(), MAX_REPLY_BYTES).collect().await;
                let body = body.map_err(|source| HttpError::UnreadableReply { host: self.host(), source })?;
                return Ok(body.to_bytes());
            }

            let location = reply.headers().get(header::LOCATION).and_then(|location| location.to_str().ok());
            let Some(location) = location.filter(|_| asks_to_repeat(status, &method)) else {
                return Err(HttpError::Refused { method, path: shown_path, status });
            };
            let Some(redirected) = path_within_origin(&uri, location) else {
                return Err(HttpError::ForeignRedirect { path: shown_path });
            };
            next_path = redirected;
        }
        Err(HttpError::TooManyRedirects { path: shown_path })
    }

    /// Why a request has had no reply.
    fn explain(&self, source: hyper_util::client::legacy::Error) -> HttpError {
        let host = self.host();
        if tls_cause(&source).is_some_and(is_unsupported_tls) {
            HttpError::UnsupportedTls { host, source }
        } else {
            HttpError::Unreachable { host, source }
        }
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
        for (name, value) in &self.extra_headers {
            request = request.header(name, value);
        }
        request.body(Full::new(body))
    }

    /// The host alone, without any username and password that the address has.
    fn host(&self) -> String {
        self.address.host().unwrap_or_default().into()
    }
}

/// Whether `status` asks for the same request at another location. After a 301, 302 or 303, a POST may have had its
/// effect already.
fn asks_to_repeat(status: StatusCode, method: &Method) -> bool {
    match status {
        StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT => true,
        StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND | StatusCode::SEE_OTHER => *method == Method::GET,
        _ => false,
    }
}

/// The path and query that `location` leads to, if it has the scheme, host and port of `requested`.
fn path_within_origin(requested: &Uri, location: &str) -> Option<String> {
    let requested = Url::parse(&requested.to_string()).ok()?;
    let target = requested.join(location).ok()?;
    (target.origin() == requested.origin()).then(|| target[Position::BeforePath..Position::AfterQuery].to_owned())
}

/// The TLS error among the causes of `error`.
fn tls_cause<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a rustls::Error> {
    if let Some(tls) = error.downcast_ref::<rustls::Error>() {
        return Some(tls);
    }
    // The `source` of an I/O error skips the error that it wraps.
    if let Some(wrapped) = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        return tls_cause(wrapped);
    }
    tls_cause(error.source()?)
}

/// Whether the server has only versions, ciphers or certificates that rustls does not implement.
fn is_unsupported_tls(error: &rustls::Error) -> bool {
    match error {
        rustls::Error::PeerIncompatible(_) => true,
        rustls::Error::AlertReceived(alert) => matches!(
            alert,
            AlertDescription::HandshakeFailure
                | AlertDescription::ProtocolVersion
                | AlertDescription::InsufficientSecurity
        ),
        // rustls has no variant for this error of its certificate parser.
        rustls::Error::InvalidCertificate(CertificateError::Other(cause)) => {
            cause.to_string().contains("UnsupportedCertVersion")
        }
        _ => false,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_followed_only_within_its_origin() {
        let requested = Uri::from_static("https://bmc.example.org/redfish/v1/Systems");
        let follow = |location: &str| path_within_origin(&requested, location);
        assert_eq!(follow("Systems/").as_deref(), Some("/redfish/v1/Systems/"));
        assert_eq!(follow("https://BMC.example.org:443/a?b=c#d").as_deref(), Some("/a?b=c"));
        for foreign in ["http://bmc.example.org/", "https://bmc.example.org:8443/", "//other.example.org/"] {
            assert_eq!(follow(foreign), None, "{foreign}");
        }
    }

    #[test]
    fn a_post_is_repeated_only_where_it_has_had_no_effect() {
        assert!(asks_to_repeat(StatusCode::PERMANENT_REDIRECT, &Method::POST));
        assert!(asks_to_repeat(StatusCode::SEE_OTHER, &Method::GET));
        assert!(!asks_to_repeat(StatusCode::SEE_OTHER, &Method::POST));
    }

    #[test]
    fn a_certificate_of_version_1_counts_as_unsupported_tls() {
        // The outline of a certificate in DER, whose signed part starts with the serial number and not a version.
        let outline = CertificateDer::from(vec![0x30, 11, 0x30, 3, 0x02, 1, 1, 0x30, 0, 0x03, 2, 0, 0]);
        let Err(error) = ParsedCertificate::try_from(&outline) else { panic!("rustls has taken it") };
        assert!(is_unsupported_tls(&error), "{error}");
        assert!(!is_unsupported_tls(&CertificateError::UnknownIssuer.into()));
    }
}
