//! How the node meets clients: the names it answers to, TLS, and WebHDFS. It is kept across restarts.

use std::net::IpAddr;
use std::sync::Arc;

use ebb_core::format::Record;
use ebb_protocol::calls::control::EndpointConfig;
use parking_lot::Mutex;
use rustls::ServerConfig;
use s3s::S3Result;
use s3s::host::{S3Host, VirtualHost};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use crate::Result;
use crate::meta::Store;

const NOTE: &str = "front";
/// The first byte of a TLS handshake, with which no HTTP request begins.
const HANDSHAKE: u8 = 0x16;

#[derive(Clone)]
struct Current {
    config: Arc<EndpointConfig>,
    server: Option<Arc<ServerConfig>>,
    /// The digest of what the operator last sent.
    heard: Option<u64>,
}

/// The configuration under which connections are accepted now.
pub(crate) struct ListenerState(Mutex<Current>);

pub(super) type Connection = Either<TcpStream, tokio_rustls::server::TlsStream<TcpStream>>;

/// How a client has connected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChannelSecurity {
    Tls,
    /// Without TLS, which this client need not use.
    Plain,
    /// Without TLS, which this client must use. Its requests are refused.
    LacksRequiredTls,
}

impl ListenerState {
    pub fn load(store: &Store) -> Result<Self> {
        let config = store.note(NOTE)?.map(|bytes| EndpointConfig::from_bytes(&bytes)).transpose()?.unwrap_or_default();
        Ok(Self(Mutex::new(Current { server: config.server()?.map(Arc::new), config: config.into(), heard: None })))
    }

    pub fn config(&self) -> Arc<EndpointConfig> {
        self.0.lock().config.clone()
    }

    pub fn heard(&self) -> Option<u64> {
        self.0.lock().heard
    }

    pub async fn set(&self, store: &Store, mut config: EndpointConfig) -> Result<()> {
        let heard = Some(config.digest());
        let old = self.config();
        if !config.requires_tls {
            config.certificate = None;
        } else if config.certificate.is_none() {
            config.certificate = old.certificate.clone();
        }
        let server = config.server()?.map(Arc::new);
        if config != *old {
            store.set_note(NOTE, &config).await?;
        }
        *self.0.lock() = Current { config: config.into(), server, heard };
        Ok(())
    }

    /// The connection as its client speaks it; `None` if it has closed or its handshake has failed.
    pub(super) async fn admit(&self, stream: TcpStream) -> Option<(Connection, ChannelSecurity)> {
        let mut first = [0];
        stream.peek(&mut first).await.ok()?;
        let Current { config, server, .. } = self.0.lock().clone();
        if first == [HANDSHAKE] {
            let stream = TlsAcceptor::from(server?).accept(stream).await.ok()?;
            return Some((Either::Right(stream), ChannelSecurity::Tls));
        }
        let is_local = stays_on_loopback(stream.peer_addr().ok()?.ip(), stream.local_addr().ok()?.ip());
        let security =
            if config.requires_tls && !is_local { ChannelSecurity::LacksRequiredTls } else { ChannelSecurity::Plain };
        Some((Either::Left(stream), security))
    }
}

/// Both ends count, since a service mesh's proxy delivers other machines' requests from a loopback address to the pod's.
fn stays_on_loopback(client: IpAddr, server: IpAddr) -> bool {
    client.to_canonical().is_loopback() && server.to_canonical().is_loopback()
}

/// Finds the bucket in a host name such as `BUCKET.DOMAIN`, for the domains that the node answers to.
pub(super) struct Hosts(pub Arc<ListenerState>);

impl S3Host for Hosts {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let name = host.split(':').next().unwrap_or(host).to_ascii_lowercase();
        let config = self.0.config();
        let subdomains = config.domains.iter().filter_map(|domain| subdomain(&name, domain));
        // If several domains match, the longest counts.
        Ok(match subdomains.min_by_key(|subdomain| subdomain.len()) {
            Some("") | None => VirtualHost::new(host),
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket.to_string()),
        })
    }
}

/// What `name` has before `domain`, which is empty for the domain itself. It is `None` for a name outside the domain.
fn subdomain<'a>(name: &'a str, domain: &str) -> Option<&'a str> {
    match name.strip_suffix(domain)? {
        "" => Some(""),
        rest => rest.strip_suffix('.'),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_from_a_meshs_proxy_is_not_local() {
        let is_local = |client: &str, server: &str| stays_on_loopback(client.parse().unwrap(), server.parse().unwrap());
        assert!(is_local("127.0.0.1", "127.0.0.1"));
        assert!(is_local("::ffff:127.0.0.1", "::ffff:127.0.0.1"));
        assert!(!is_local("127.0.0.6", "10.244.1.7"));
    }
}
