//! What every long-lived Ebb process does: accept connections, answer probes, and stop when asked.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::{Response, StatusCode, header};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::core::Collector;
use prometheus::{Registry, TextEncoder};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// How many connections may wait to be accepted.
const BACKLOG: u32 = 1024;
const MAX_PROBE_CONNECTIONS: usize = 64;
/// How long a probe's or scraper's connection may last.
const PROBE_LIFETIME: Duration = Duration::from_secs(20);

/// The address `[::]` takes both IPv6 and IPv4, or IPv4 alone on a machine that has no IPv6.
pub async fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = if address.ip() == Ipv6Addr::UNSPECIFIED {
        listen_on_every_address(address.port()).await
    } else {
        TcpListener::bind(address).await
    };
    listener.map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))
}

async fn listen_on_every_address(port: u16) -> io::Result<TcpListener> {
    match listen_on_both_families(port) {
        Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
            tracing::debug!(%error, port, "IPv6 is not available");
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await
        }
        result => result,
    }
}

fn listen_on_both_families(port: u16) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v6()?;
    rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
    socket.listen(BACKLOG)
}

/// The next connection, once one of `slots` is free.
pub async fn accept(listener: &TcpListener, slots: &Arc<Semaphore>) -> (TcpStream, OwnedSemaphorePermit) {
    let slot = slots.clone().acquire_owned().await.expect("the semaphore is never closed");
    loop {
        match listener.accept().await.and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream)) {
            Ok(stream) => return (stream, slot),
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Adds a metric with a fixed name and labels to `registry`.
pub fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("the metric's name and labels are valid");
    registry.register(Box::new(metric.clone())).expect("the metric is registered once");
    metric
}

/// Serves `/metrics`, `/healthz` and `/readyz`. `refresh` updates gauges, and says whether the process is ready.
pub async fn probes(listener: TcpListener, registry: Registry, refresh: impl Fn() -> bool + Send + Sync + 'static) {
    let answer = Arc::new(move |path: &str| match (path, refresh()) {
        ("/metrics", _) => (StatusCode::OK, TextEncoder.encode_to_string(&registry.gather()).unwrap_or_default()),
        ("/healthz", _) | ("/readyz", true) => (StatusCode::OK, "ok\n".into()),
        ("/readyz", false) => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n".into()),
        _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".into()),
    });
    let slots = Arc::new(Semaphore::new(MAX_PROBE_CONNECTIONS));
    loop {
        let (stream, slot) = accept(&listener, &slots).await;
        let answer = answer.clone();
        let service = hyper::service::service_fn(move |request| {
            let (status, text) = answer(request.uri().path());
            let response = Response::builder().status(status).header(header::CONTENT_TYPE, prometheus::TEXT_FORMAT);
            std::future::ready(Ok::<_, Infallible>(response.body(text).expect("the header is valid")))
        });
        let mut http = http1::Builder::new();
        let connection =
            http.timer(TokioTimer::new()).keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let _ = tokio::time::timeout(PROBE_LIFETIME, connection).await;
            drop(slot);
        });
    }
}

/// Catches SIGTERM and SIGINT from now on. The future ends at the first.
pub fn termination() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_unspecified_address_takes_every_family_that_the_machine_has() {
        let listener = listen("[::]:0".parse().unwrap()).await.unwrap();
        let port = listener.local_addr().unwrap().port();
        TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.unwrap();
        if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).await.is_ok() {
            TcpStream::connect((Ipv6Addr::LOCALHOST, port)).await.unwrap();
        } else {
            eprintln!("NOT TESTED: IPv6, since this machine has none");
        }
    }
}
