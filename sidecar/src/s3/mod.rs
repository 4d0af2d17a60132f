//! The S3 endpoint. `s3s` parses and authenticates; this sets the limits and maps requests to objects.

mod api;
mod auth;
mod checksum;
mod error;
mod fsck;
mod headers;
mod list;
mod locate;
mod multipart;
mod own;
mod read;
mod records;
mod write;

use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::{IntCounterVec, Opts};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, HttpError};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::api::Api;
use self::auth::Gate;
use crate::Node;
use crate::objects::Objects;
use crate::serve::{accept, register};

/// Further clients wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
/// How long a connection may be idle, or take to send a request's head.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);
const BUFFER_BYTES: usize = 128 << 10;
/// Enough to complete an upload of 10,000 parts with checksums.
const MAX_XML_BYTES: usize = 3 << 20;

/// Serves until `stop`, and then until the requests in progress have ended.
pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener, stop: CancellationToken) {
    let opts = Opts::new("ebb_s3_requests_total", "S3 requests that were answered.");
    let requests = register(&node.registry, IntCounterVec::new(opts, &["method", "status"]));
    let service = service(Objects::new(node));
    let (slots, connections) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), TaskTracker::new());
    while let Some((stream, slot)) = stop.run_until_cancelled(accept(&listener, &slots)).await {
        let (service, requests, stop) = (service.clone(), requests.clone(), stop.clone());
        let answer = hyper::service::service_fn(move |request| answer(service.clone(), requests.clone(), request));
        connections.spawn(async move {
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(BUFFER_BYTES);
            let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), answer));
            if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
            drop(slot);
        });
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

fn service(objects: Objects) -> S3Service {
    let mut config = S3Config::default();
    config.xml_max_body_size = MAX_XML_BYTES;
    let gate = Gate::new(objects.clone());
    let mut builder = S3ServiceBuilder::new(Api { objects: objects.clone() });
    builder.set_route(own::Own { gate: gate.clone(), objects });
    builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
    builder.set_auth(gate.clone());
    builder.set_access(gate);
    builder.build()
}

async fn answer(
    service: S3Service,
    requests: IntCounterVec,
    request: Request<Incoming>,
) -> Result<Response<Body>, HttpError> {
    let method = ["GET", "PUT", "HEAD", "POST", "DELETE"].into_iter().find(|known| request.method() == known);
    let response = match auth::screen(&request) {
        Ok(()) => service.call(request.map(Body::from)).await?,
        Err(refusal) => refusal.to_http_response().map_err(|error| HttpError::new(error.into()))?,
    };
    requests.with_label_values(&[method.unwrap_or("other"), response.status().as_str()]).inc();
    Ok(response)
}
