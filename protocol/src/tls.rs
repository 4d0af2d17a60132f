//! A pool's certificate authority, and the identities that it vouches for.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fmt, fs};

use ebb_core::id::{NodeId, Uid};
use parking_lot::Mutex;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::transport::protocol_names;
use crate::{Error, Result};

/// Who holds a certificate. It is written there as a DNS name, which is never looked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Operator,
    Node(NodeId),
    Job(Uid),
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Operator => write!(f, "operator.ebb"),
            Self::Node(node) => write!(f, "node-{node}.ebb"),
            Self::Job(job) => write!(f, "job-{job}.ebb"),
        }
    }
}

impl Identity {
    /// The identity in a certificate that has been verified.
    pub(crate) fn of(certificate: &CertificateDer) -> Option<Self> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        let name = certificate.valid_dns_names().next()?.strip_suffix(".ebb")?;
        match name.split_once('-') {
            None if name == "operator" => Some(Self::Operator),
            Some(("node", node)) => Some(Self::Node(NodeId(node.parse().ok()?))),
            Some(("job", job)) => Some(Self::Job(job.parse().ok()?)),
            _ => None,
        }
    }
}

/// The one cryptography library in the binary.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs no C++ toolchain to build")]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // Every byte between nodes is encrypted, and the keys that are exchanged have this strength anyway.
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

fn unusable(error: impl fmt::Display) -> Error {
    Error::Invalid(format!("a certificate or its key is unusable: {error}"))
}

/// P-256 is as strong as the key exchange and the cipher. With rcgen's default, P-384, a handshake costs each
/// end some milliseconds.
fn generate_key() -> Result<KeyPair> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(unusable)
}

/// For S3 clients, from a chain and its key in PEM.
pub fn public_server(chain: &str, key: &str) -> Result<ServerConfig> {
    let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<_, _>>().map_err(unusable)?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(unusable)?;
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    builder.map_err(unusable)?.with_no_client_auth().with_single_cert(chain, key).map_err(unusable)
}

/// A CA's certificate and key, in PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct Authority {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    fn params() -> CertificateParams {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "Ebb pool");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params
    }

    pub fn generate() -> Result<Self> {
        let key = generate_key()?;
        Ok(Self { certificate: Self::params().self_signed(&key).map_err(unusable)?.pem(), key: key.serialize_pem() })
    }

    /// A certificate that ends at `expires`. It is valid from an hour before that or now, for clocks that are behind.
    pub fn issue(&self, identity: Identity, expires: SystemTime) -> Result<Credentials> {
        let issuer = Issuer::new(Self::params(), KeyPair::from_pem(&self.key).map_err(unusable)?);
        let key = generate_key()?;
        let mut params = CertificateParams::new([identity.to_string()]).map_err(unusable)?;
        params.distinguished_name.push(DnType::CommonName, identity.to_string());
        params.not_before = (expires.min(SystemTime::now()) - Duration::from_secs(60 * 60)).into();
        params.not_after = expires.into();
        let certificate = params.signed_by(&key, &issuer).map_err(unusable)?.pem();
        Ok(Credentials { ca: self.certificate.clone(), certificate, key: key.serialize_pem() })
    }
}

/// What one component needs to speak to the others, in PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub ca: String,
    pub certificate: String,
    pub key: String,
}

impl Credentials {
    /// Each part under the name of its file, as in a Kubernetes TLS Secret.
    pub fn files(&self) -> [(&'static str, &str); 3] {
        [("ca.crt", &self.ca), ("tls.crt", &self.certificate), ("tls.key", &self.key)]
    }

    pub fn read(dir: &Path) -> Result<Self> {
        let read = |name| {
            let path = dir.join(name);
            fs::read_to_string(&path).map_err(|error| Error::Io(format!("cannot read {}: {error}", path.display())))
        };
        Ok(Self { ca: read("ca.crt")?, certificate: read("tls.crt")?, key: read("tls.key")? })
    }

    fn parse(&self) -> Result<(Arc<RootCertStore>, Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
        let mut roots = RootCertStore::empty();
        for ca in CertificateDer::pem_slice_iter(self.ca.as_bytes()) {
            roots.add(ca.map_err(unusable)?).map_err(unusable)?;
        }
        let chain = vec![CertificateDer::from_pem_slice(self.certificate.as_bytes()).map_err(unusable)?];
        Ok((Arc::new(roots), chain, PrivateKeyDer::from_pem_slice(self.key.as_bytes()).map_err(unusable)?))
    }

    fn client(&self) -> Result<ClientConfig> {
        let (roots, chain, key) = self.parse()?;
        let builder =
            ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13]).map_err(unusable)?;
        let mut config = builder.with_root_certificates(roots).with_client_auth_cert(chain, key).map_err(unusable)?;
        config.alpn_protocols = protocol_names();
        Ok(config)
    }

    fn server(&self) -> Result<ServerConfig> {
        let (roots, chain, key) = self.parse()?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider()).build().map_err(unusable)?;
        let builder =
            ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13]).map_err(unusable)?;
        let mut config = builder.with_client_cert_verifier(verifier).with_single_cert(chain, key).map_err(unusable)?;
        config.alpn_protocols = protocol_names();
        Ok(config)
    }
}

/// The credentials that new connections use.
pub struct Keyring(Mutex<(Credentials, Arc<ClientConfig>, Arc<ServerConfig>)>);

impl Keyring {
    /// How soon renewed files are noticed.
    const INTERVAL: Duration = Duration::from_secs(2);

    pub fn new(credentials: Credentials) -> Result<Arc<Self>> {
        let client = credentials.client()?.into();
        let server = credentials.server()?.into();
        Ok(Arc::new(Self(Mutex::new((credentials, client, server)))))
    }

    pub fn renew(&self, credentials: Credentials) -> Result<()> {
        if self.0.lock().0 != credentials {
            let client = credentials.client()?.into();
            let server = credentials.server()?.into();
            *self.0.lock() = (credentials, client, server);
        }
        Ok(())
    }

    /// Follows the files in `dir`. While they are missing or half written, it keeps what it has.
    pub fn watch(dir: &Path) -> Result<Arc<Self>> {
        let keyring = Self::new(Credentials::read(dir)?)?;
        let dir = dir.to_owned();
        let watched = keyring.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Self::INTERVAL).await;
                let _ = Credentials::read(&dir).and_then(|credentials| watched.renew(credentials));
            }
        });
        Ok(keyring)
    }

    pub(crate) fn client(&self) -> Arc<ClientConfig> {
        self.0.lock().1.clone()
    }

    pub(crate) fn server(&self) -> Arc<ServerConfig> {
        self.0.lock().2.clone()
    }
}
