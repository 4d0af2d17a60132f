//! Opening a connection: mutual TLS, within which the two ends agree on a version.
//!
//! Each end names the versions that it speaks as TLS application protocols, and the newest that both have is chosen.
//! That costs no round trip. Release 1 names none and ignores those that it is offered, so no choice means version 1.

use std::io;

use ebb_core::format::Version;
use ebb_core::id::NodeId;
use rustls::AlertDescription;
use rustls::pki_types::ServerName;
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::tls::{Identity, Keyring};

/// The newest first.
const PROTOCOLS: [(&[u8], Version); 1] = [(b"ebb/2", Version::V2)];
const _: () = assert!(PROTOCOLS[0].1.0 == Version::NEWEST.0, "the newest version has no name in the handshake");

/// Without a buffer, rustls reads a socket 4 KiB at a time.
const READ_BYTES: usize = 64 << 10;

/// What is encrypted before it is written. Each write may wake the reader.
const WRITE_BYTES: usize = 256 << 10;

pub(super) struct Connection {
    pub stream: TlsStream<BufReader<TcpStream>>,
    pub version: Version,
}

impl Connection {
    fn new(stream: TlsStream<BufReader<TcpStream>>) -> Self {
        let chosen = stream.get_ref().1.alpn_protocol();
        let protocol = PROTOCOLS.iter().find(|(name, _)| Some(*name) == chosen);
        Self { stream, version: protocol.map_or(Version::V1, |(_, version)| *version) }
    }
}

pub(crate) fn protocol_names() -> Vec<Vec<u8>> {
    PROTOCOLS.iter().map(|(name, _)| name.to_vec()).collect()
}

/// The error is of the kind [`io::ErrorKind::Unsupported`] if the two ends have no version in common.
pub(super) async fn connect(keyring: &Keyring, address: &str, node: NodeId) -> io::Result<Connection> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let name = ServerName::try_from(Identity::Node(node).to_string()).map_err(io::Error::other)?;
    let stream = BufReader::with_capacity(READ_BYTES, stream);
    let mut stream = TlsConnector::from(keyring.client()).connect(name, stream).await.map_err(explain)?;
    stream.get_mut().1.set_buffer_limit(Some(WRITE_BYTES));
    Ok(Connection::new(stream.into()))
}

fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol)) => {
            let cause = format!("it speaks no version of the protocol up to {}", Version::NEWEST);
            io::Error::new(io::ErrorKind::Unsupported, cause)
        }
        _ => error,
    }
}

pub(super) async fn accept(keyring: &Keyring, stream: TcpStream) -> io::Result<(Identity, Connection)> {
    let mut stream = TlsAcceptor::from(keyring.server()).accept(BufReader::with_capacity(READ_BYTES, stream)).await?;
    stream.get_mut().1.set_buffer_limit(Some(WRITE_BYTES));
    let caller = stream.get_ref().1.peer_certificates().and_then(|chain| Identity::of(chain.first()?));
    let caller = caller.ok_or_else(|| io::Error::other("the certificate names no component of a pool"))?;
    Ok((caller, Connection::new(stream.into())))
}
