//! A connection under mutual TLS.

use std::io;

use ebb_core::id::NodeId;
use rustls::pki_types::ServerName;
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::tls::{Identity, Keyring};

/// Without a buffer, rustls reads a socket 4 KiB at a time.
const READ_BYTES: usize = 64 << 10;

/// What is encrypted before it is written. Each write may wake the reader.
const WRITE_BYTES: usize = 256 << 10;

pub(super) type Stream = TlsStream<BufReader<TcpStream>>;

pub(super) async fn connect(keyring: &Keyring, address: &str, node: NodeId) -> io::Result<Stream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let name = ServerName::try_from(Identity::Node(node).to_string()).map_err(io::Error::other)?;
    let stream = BufReader::with_capacity(READ_BYTES, stream);
    let mut stream = TlsConnector::from(keyring.client()).connect(name, stream).await?;
    stream.get_mut().1.set_buffer_limit(Some(WRITE_BYTES));
    Ok(stream.into())
}

pub(super) async fn accept(keyring: &Keyring, stream: TcpStream) -> io::Result<(Identity, Stream)> {
    let mut stream = TlsAcceptor::from(keyring.server()).accept(BufReader::with_capacity(READ_BYTES, stream)).await?;
    stream.get_mut().1.set_buffer_limit(Some(WRITE_BYTES));
    let caller = stream.get_ref().1.peer_certificates().and_then(|chain| Identity::of(chain.first()?));
    Ok((caller.ok_or_else(|| io::Error::other("the certificate names no component of a pool"))?, stream.into()))
}
