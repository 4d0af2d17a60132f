//! The S3 endpoint. `s3s` parses and authenticates; this sets the limits and maps requests to objects.

mod api;
mod auth;
mod checksum;
mod copy;
mod error;
mod front;
mod fsck;
mod headers;
mod list;
mod locate;
mod metrics;
mod multipart;
mod own;
mod read;
mod records;
mod tags;
mod write;

use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, HttpError, s3_error};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::api::Api;
pub(crate) use self::auth::Gate;
pub(crate) use self::front::Door;
pub use self::front::Front;
use self::metrics::Metrics;
pub(crate) use self::read::body;
use crate::objects::Objects;
use crate::serve::accept;
use crate::{Node, webhdfs};

/// Further clients wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
/// How long a connection may be idle, or take to send a request's head.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a client may send nothing within a body.
pub(crate) const BODY_TIMEOUT: Duration = Duration::from_secs(120);
const BUFFER_BYTES: usize = 128 << 10;
/// Enough to complete an upload of 10,000 parts with checksums.
const MAX_XML_BYTES: usize = 3 << 20;

struct Endpoint {
    node: Arc<Node>,
    objects: Objects,
    gate: Gate,
    service: S3Service,
    metrics: Metrics,
    stop: CancellationToken,
}

/// Serves until `stop`, and then until the requests in progress have ended.
pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener, stop: CancellationToken) {
    let endpoint = Arc::new(Endpoint::new(node, stop.clone()));
    let (slots, connections) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), TaskTracker::new());
    while let Some((stream, slot)) = stop.run_until_cancelled(accept(&listener, &slots)).await {
        let endpoint = endpoint.clone();
        connections.spawn(async move {
            endpoint.converse(stream).await;
            drop(slot);
        });
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

impl Endpoint {
    fn new(node: Arc<Node>, stop: CancellationToken) -> Self {
        let (mut config, objects) = (S3Config::default(), Objects::new(node.clone()));
        config.xml_max_body_size = MAX_XML_BYTES;
        let gate = Gate::new(objects.clone());
        let mut builder = S3ServiceBuilder::new(Api { objects: objects.clone() });
        builder.set_route(own::Own { gate: gate.clone(), objects: objects.clone() });
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        builder.set_host(front::Hosts(node.clone()));
        builder.set_auth(gate.clone());
        builder.set_access(gate.clone());
        Self { metrics: Metrics::new(&node.registry), node, objects, gate, service: builder.build(), stop }
    }

    async fn converse(self: Arc<Self>, stream: TcpStream) {
        let admitted = tokio::time::timeout(HEAD_TIMEOUT, self.node.door.admit(stream));
        let Some(Ok(Some((stream, lacks_tls)))) = self.stop.run_until_cancelled(admitted).await else { return };
        let is_tls = matches!(stream, Either::Right(_));
        let answer = hyper::service::service_fn(|request| self.clone().answer(request, is_tls, lacks_tls));
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(BUFFER_BYTES);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), answer));
        if self.stop.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        is_tls: bool,
        lacks_tls: bool,
    ) -> Result<Response<Body>, HttpError> {
        let tally = self.metrics.begin(&request);
        let screened = if lacks_tls {
            Err(s3_error!(AccessDenied, "this endpoint takes https only"))
        } else {
            auth::screen(&request)
        };
        let response = match screened {
            Ok(()) if webhdfs::is_for(&request) => webhdfs::answer(&self.objects, &self.gate, request, is_tls).await,
            Ok(()) => self.service.call(request.map(Body::from)).await?,
            Err(refusal) => refusal.to_http_response().map_err(|error| HttpError::new(error.into()))?,
        };
        self.metrics.end(tally, &response);
        Ok(response)
    }
}
