//! The S3 endpoint. `s3s` parses and authenticates; this sets the limits and maps requests to objects.

mod api;
mod auth;
mod body_limiter;
mod checksum;
mod copy;
mod error;
mod fsck;
mod headers;
mod list;
mod listener;
mod locate;
mod metrics;
mod multipart;
mod own;
mod query;
mod read;
mod records;
mod request_ids;
mod tags;
mod webhdfs;
mod write;

use std::sync::Arc;
use std::time::Duration;

use ebb_protocol::transport::request_id;
use ebb_runtime::serve::accept;
use futures::{TryFutureExt, future};
use http::{HeaderValue, Request, Response, header};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::Registry;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, HttpError, S3Error, s3_error};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::api::{Operations, StoredNames};
use self::auth::Authenticator;
use self::body_limiter::BodyLimiter;
pub(crate) use self::listener::{ChannelSecurity, ListenerState};
use self::metrics::Metrics;
use self::request_ids::RequestIds;
use crate::objects::Objects;

const REQUEST_ID_HEADER: &str = "x-amz-request-id";
const MAX_CONNECTIONS: usize = 1024;
/// So many further clients at once are told to slow down. The rest wait to be accepted.
const MAX_REFUSALS: usize = 256;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a connection may be idle, or take to send a request's head.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a client may send or take nothing within a body.
const BODY_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a connection may still bring a request after the node has been told to stop.
const LAST_CALL: Duration = Duration::from_millis(500);
const BUFFER_BYTES: usize = 64 << 10;
/// Enough to complete an upload of 10,000 parts with checksums.
const MAX_XML_BYTES: usize = 3 << 20;

pub(crate) struct Endpoint {
    listener: Arc<ListenerState>,
    pub objects: Objects,
    authenticator: Authenticator,
    service: S3Service,
    metrics: Metrics,
    body_limiter: BodyLimiter,
    request_ids: RequestIds,
}

impl Endpoint {
    /// Serves until `stop`, and then until the requests in progress have ended.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, stop: CancellationToken) {
        let accepted = Arc::new(Semaphore::new(MAX_CONNECTIONS + MAX_REFUSALS));
        let served = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let connections = TaskTracker::new();
        while let Some((stream, accept_permit)) = stop.run_until_cancelled(accept(&listener, &accepted)).await {
            // This drops a client that has stopped reading. On other systems, it keeps its connection.
            #[cfg(target_os = "linux")]
            let _ = rustix::net::sockopt::set_tcp_user_timeout(&stream, BODY_TIMEOUT.as_millis() as u32);
            let endpoint = self.clone();
            let stop = stop.clone();
            let serve_permit = served.clone().try_acquire_owned();
            connections.spawn(async move {
                match serve_permit {
                    Ok(_serve_permit) => endpoint.converse(stream, stop).await,
                    Err(_) => drop(tokio::time::timeout(REFUSAL_TIMEOUT, endpoint.turn_away(stream)).await),
                }
                drop(accept_permit);
            });
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    pub fn new(objects: Objects, listener: Arc<ListenerState>, registry: &Registry) -> Self {
        let mut config = S3Config::default();
        config.xml_max_body_size = MAX_XML_BYTES;
        let authenticator = Authenticator::new(objects.clone());
        let mut builder = S3ServiceBuilder::new(Operations { objects: objects.clone() });
        builder.set_validation(StoredNames);
        builder.set_route(own::OwnRequests { authenticator: authenticator.clone(), objects: objects.clone() });
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        builder.set_host(listener::Hosts(listener.clone()));
        builder.set_auth(authenticator.clone());
        builder.set_access(authenticator.clone());
        Self {
            metrics: Metrics::new(registry),
            request_ids: RequestIds::new(objects.peers.id),
            listener,
            objects,
            authenticator,
            service: builder.build(),
            body_limiter: BodyLimiter::default(),
        }
    }

    /// Whether this node is being retired.
    fn is_leaving(&self) -> bool {
        let peers = &self.objects.peers;
        peers.map().is_leaving(peers.id)
    }

    async fn turn_away(&self, stream: TcpStream) {
        let Some((stream, _)) = self.listener.admit(stream).await else { return };
        let answer = hyper::service::service_fn(async |request: Request<Incoming>| {
            let response = refuse(s3_error!(SlowDown, "this node has {MAX_CONNECTIONS} connections"));
            response.inspect(|response| self.metrics.end(self.metrics.begin(&request), response))
        });
        let mut http = http1::Builder::new();
        let _ = http.keep_alive(false).max_buf_size(BUFFER_BYTES).serve_connection(TokioIo::new(stream), answer).await;
    }

    async fn converse(self: Arc<Self>, stream: TcpStream, stop: CancellationToken) {
        let admitted = tokio::time::timeout(HEAD_TIMEOUT, self.listener.admit(stream));
        let Some(Ok(Some((stream, security)))) = stop.run_until_cancelled(admitted).await else { return };

        let answer = hyper::service::service_fn(|request: Request<Incoming>| {
            let answer = self.clone().answer(request.map(Body::from), security);
            answer.map_ok(|mut response| {
                // A client that is told finds another node for its next request, and does not lose that one.
                if stop.is_cancelled() || self.is_leaving() {
                    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                response
            })
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(BUFFER_BYTES);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), answer));
        let idle = async {
            stop.cancelled().await;
            tokio::time::sleep(LAST_CALL).await;
        };
        if let future::Either::Right(_) = future::select(connection.as_mut(), std::pin::pin!(idle)).await {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }

    /// Each request gets an id, which the response carries, and so does everything that any node logs about it.
    pub async fn answer(
        self: Arc<Self>,
        request: Request<Body>,
        security: ChannelSecurity,
    ) -> Result<Response<Body>, HttpError> {
        let id = self.request_ids.next();
        let mut response = request_id::within(Some(id), self.dispatch(request, security)).await?;
        let header = HeaderValue::try_from(id.to_string()).expect("an id is made of digits and letters");
        response.headers_mut().insert(REQUEST_ID_HEADER, header);
        Ok(response)
    }

    async fn dispatch(&self, request: Request<Body>, security: ChannelSecurity) -> Result<Response<Body>, HttpError> {
        // The query is never logged, since it may hold a signature or a token.
        tracing::debug!(method = %request.method(), path = request.uri().path(), "a request has come");
        let tally = self.metrics.begin(&request);
        let screened = if security == ChannelSecurity::LacksRequiredTls {
            Err(s3_error!(AccessDenied, "this endpoint takes https only"))
        } else {
            auth::screen(&request)
        };
        let response = match screened {
            Ok(()) if webhdfs::is_for(&request) => {
                webhdfs::answer(&self.objects, &self.listener, &self.authenticator, request, security).await
            }
            Ok(()) => {
                let (request, account) = self.body_limiter.watch(request);
                let response = self.service.call(request).await?;
                let refusal = account.lock().refusal.take();
                match refusal {
                    Some(refusal) => refuse(refusal)?,
                    None => response,
                }
            }
            Err(refusal) => refuse(refusal)?,
        };
        self.metrics.end(tally, &response);
        tracing::debug!(status = response.status().as_u16(), "a request has been answered");
        Ok(response)
    }
}

fn refuse(refusal: S3Error) -> Result<Response<Body>, HttpError> {
    refusal.to_http_response().map_err(|error| HttpError::new(error.into()))
}
