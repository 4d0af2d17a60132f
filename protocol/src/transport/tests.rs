use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use ebb_core::format::Version;
use ebb_core::id::{Epoch, NodeId, Uid};
use futures::{StreamExt, TryStreamExt, stream};
use minicbor::{Decode, Encode};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::frame::Frame;
use super::{Access, Client, Peer, Router, deadline, serve};
use crate::Error;
use crate::calls::control::FetchMap;
use crate::calls::{StreamCall, calls};
use crate::tls::{Authority, Credentials, Identity, Keyring};

const NODE: NodeId = NodeId(3);
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Encode, Decode)]
struct Echo;

/// Asks what is left of the handler's deadline.
#[derive(Encode, Decode)]
struct TimeLeft;

#[derive(Encode, Decode)]
struct Hang;

/// Streams the numbers below this one, each with a large body. The number 13 is an error.
#[derive(Encode, Decode)]
struct Count(#[n(0)] u64);

#[derive(Encode, Decode)]
struct Unrouted;

/// `Count`, as a release that does not fit would declare it.
#[derive(Encode, Decode)]
struct OtherCount(#[n(0)] String);

calls! {
    "echo": Echo -> String, within 30, brief |_| true;
    "time-left": TimeLeft -> Option<Duration>, within 30;
    "hang": Hang -> (), within 86400;
    "count": Count -> u64, within 30;
    "count": OtherCount -> u64, within 30;
    "unrouted": Unrouted -> (), within 30;
}

impl StreamCall for Count {}

fn issue(authority: &Authority, identity: Identity) -> Credentials {
    authority.issue(identity, SystemTime::now() + HOUR).unwrap()
}

struct Pool {
    authority: Authority,
    listener: TcpListener,
}

impl Pool {
    async fn new() -> Self {
        Self { authority: Authority::generate().unwrap(), listener: TcpListener::bind("127.0.0.1:0").await.unwrap() }
    }

    fn address(&self) -> String {
        self.listener.local_addr().unwrap().to_string()
    }

    fn keyring(&self, identity: Identity) -> Arc<Keyring> {
        Keyring::new(issue(&self.authority, identity)).unwrap()
    }

    fn peer(&self) -> Peer {
        Client(self.keyring(Identity::Node(NodeId(7)))).peer(&self.address(), NODE)
    }

    /// Starts this release's node, and gives the way to it.
    fn serve(self, router: Router, version: Version) -> Peer {
        let peer = self.peer();
        let keyring = self.keyring(Identity::Node(NODE));
        tokio::spawn(serve(Arc::new(router), self.listener, keyring, move || version));
        peer
    }

    /// Starts a node that names only `protocols`, and gives the heads that it is sent. It answers each with `reply`.
    fn serve_other_release(self, protocols: &[&[u8]], reply: &'static [u8]) -> mpsc::UnboundedReceiver<Frame> {
        let mut config = rustls::ServerConfig::clone(&self.keyring(Identity::Node(NODE)).server());
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        let acceptor = TlsAcceptor::from(Arc::new(config));
        let (sender, requests) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Ok((stream, _)) = self.listener.accept().await {
                let Ok(mut stream) = acceptor.accept(stream).await else { continue };
                while let Ok((number, request)) = Frame::receive(&mut stream).await {
                    sender.send(request).unwrap();
                    let frame = Frame::new(Version::V1, reply.into(), Bytes::new());
                    Frame::send(&[(number, frame)], &mut stream).await.unwrap();
                }
            }
        });
        requests
    }
}

fn router() -> Router {
    let mut router = Router::default();
    router.route_raw(Access::Pool, &(), async |(), caller: Identity, Echo, body| Ok((caller.to_string(), body)));
    router.route(Access::Pool, &(), async |(), TimeLeft| Ok(deadline::time_left()));
    router.route(Access::Pool, &(), async |(), Hang| std::future::pending().await);
    router.route(Access::Pool, &(), async |(), FetchMap { known }| Ok(Epoch(known.0 + 1)));
    router.route_stream(Access::Pool, &(), |(), _, Count(end)| stream::iter(0..end).map(item));
    router
}

fn item(number: u64) -> crate::Result<(u64, Bytes)> {
    if number == 13 { Err(Error::Io("unlucky".into())) } else { Ok((number, vec![number as u8; 1 << 20].into())) }
}

#[tokio::test]
async fn a_call_knows_its_caller_and_carries_a_body() {
    let peer = Pool::new().await.serve(router(), Version::NEWEST);
    let echo = async |number: usize| {
        let body = Bytes::from(vec![number as u8; number.pow(3)]);
        assert!(peer.exchange(&Echo, body.clone()).await == Ok(("node-7.ebb".into(), body)));
    };
    futures::future::join_all((0..60).map(echo)).await;
}

#[tokio::test]
async fn other_pools_other_nodes_jobs_and_expired_certificates_are_turned_away() {
    let pool = Pool::new().await;
    let authority = pool.authority.clone();
    let address = pool.address();
    pool.serve(router(), Version::NEWEST);
    let call = async |credentials, node| Client::new(&credentials).unwrap().peer(&address, node).call(&Echo).await;

    let foreign = issue(&Authority::generate().unwrap(), Identity::Operator);
    let foreign = Credentials { ca: authority.certificate.clone(), ..foreign };
    assert!(matches!(call(foreign, NODE).await, Err(Error::Unavailable(_))));
    let expired = authority.issue(Identity::Operator, SystemTime::now() - Duration::from_secs(2)).unwrap();
    assert!(matches!(call(expired, NODE).await, Err(Error::Unavailable(_))));
    let operator = issue(&authority, Identity::Operator);
    assert!(matches!(call(operator.clone(), NodeId(4)).await, Err(Error::Unavailable(_))));
    assert!(matches!(call(issue(&authority, Identity::Job(Uid([1; 16]))), NODE).await, Err(Error::Denied(_))));
    assert_eq!(call(operator, NODE).await.as_deref(), Ok("operator.ebb"));
}

#[tokio::test]
async fn an_oversized_or_newer_frame_is_refused_before_it_is_read() {
    for (start, cause) in [([2, 0, 0, 0, 0, 0, 0, 0, 0, 255, 0, 0, 0], "the limit is"), ([3; 13], "version 3")] {
        let error = Frame::receive(&mut &start[..]).await.err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[tokio::test]
async fn an_unknown_call_and_an_unknown_shape_are_incompatible() {
    let peer = Pool::new().await.serve(router(), Version::NEWEST);
    assert!(matches!(peer.call(&Unrouted).await, Err(Error::Incompatible(_))));
    assert!(matches!(peer.call(&OtherCount("three".into())).await, Err(Error::Incompatible(_))));
}

#[tokio::test]
async fn a_node_with_no_version_in_common_is_incompatible_and_not_silent() {
    let pool = Pool::new().await;
    let peer = pool.peer();
    let _requests = pool.serve_other_release(&[b"ebb/9"], &[]);
    assert!(matches!(peer.call(&Echo).await, Err(Error::Incompatible(_))));
    assert!(matches!(peer.call(&TimeLeft).await, Err(Error::Incompatible(_))));
}

/// `map.fetch` with epoch 5, and the reply 6, as release 1 writes them.
const V1_REQUEST: &[u8] = b"\x09map.fetch\x05";
const V1_REPLY: &[u8] = b"\x00\x06";

#[tokio::test]
async fn a_node_of_release_1_is_called_in_its_own_dialect_and_only_with_its_own_calls() {
    let pool = Pool::new().await;
    let peer = pool.peer();
    let mut requests = pool.serve_other_release(&[], V1_REPLY);
    assert_eq!(peer.call(&FetchMap { known: Epoch(5) }).await, Ok(Epoch(6)));
    let request = requests.recv().await.unwrap();
    assert_eq!((request.version, &request.head[..]), (Version::V1, V1_REQUEST));
    assert!(matches!(peer.call(&TimeLeft).await, Err(Error::Incompatible(_))));
    assert!(requests.is_empty());
}

#[tokio::test]
async fn a_caller_of_release_1_is_answered_until_the_pool_version_is_raised() {
    let call_as_release_1 = async |pool_version| {
        let pool = Pool::new().await;
        let mut config = rustls::ClientConfig::clone(&pool.keyring(Identity::Operator).client());
        config.alpn_protocols.clear();
        let stream = TcpStream::connect(pool.address()).await.unwrap();
        pool.serve(router(), pool_version);
        let name = Identity::Node(NODE).to_string().try_into().unwrap();
        let mut stream = TlsConnector::from(Arc::new(config)).connect(name, stream).await.unwrap();
        let request = Frame::new(Version::V1, V1_REQUEST.into(), Bytes::new());
        Frame::send(&[(0, request)], &mut stream).await.unwrap();
        Frame::receive(&mut stream).await.unwrap().1.head
    };
    assert_eq!(call_as_release_1(Version::V1).await, V1_REPLY);
    let refusal = call_as_release_1(Version::V2).await;
    let is_unavailable = refusal.starts_with(&[1, 0]);
    assert!(is_unavailable && String::from_utf8_lossy(&refusal).contains("the pool is at version 2"), "{refusal:?}");
}

#[tokio::test]
async fn a_deadline_reaches_the_handler_ends_the_wait_and_stops_further_calls() {
    let peer = Pool::new().await.serve(router(), Version::NEWEST);
    assert_eq!(peer.call(&TimeLeft).await, Ok(None));
    let inherited = deadline::within(HOUR, async { deadline::within(2 * HOUR, peer.call(&TimeLeft)).await }).await;
    assert!(inherited.unwrap().is_some_and(|left| left <= HOUR && left > HOUR / 2));

    let late = async {
        assert!(matches!(peer.call(&Hang).await, Err(Error::Unavailable(_))));
        assert!(deadline::has_passed());
        assert_eq!(peer.call(&Echo).await, Err(Error::Unavailable("the request has run out of time".into())));
    };
    deadline::within(Duration::from_millis(50), late).await;
}

#[tokio::test]
async fn a_stream_brings_its_items_in_order_up_to_its_end_or_its_error() {
    let peer = Pool::new().await.serve(router(), Version::NEWEST);
    for end in [0, 5, 20, 1] {
        let expected = Vec::from_iter((0..end.min(14)).map(item));
        assert!(peer.stream(&Count(end)).collect::<Vec<_>>().await == expected);
    }
}

#[tokio::test]
async fn a_stream_waits_for_its_reader_and_stops_when_it_is_dropped() {
    const ENDLESS: u64 = u64::MAX;
    let made = Arc::new(AtomicU64::new(0));
    let (started, mut handlers) = mpsc::unbounded_channel();
    let mut router = Router::default();
    router.route_stream(Access::Pool, &made, move |made: Arc<AtomicU64>, _, Count(end)| {
        // The receiver learns of the handler's end when this sender is dropped with it.
        let (alive, ended) = mpsc::unbounded_channel::<()>();
        started.send(ended).unwrap();
        stream::iter(0..end).map(move |_| {
            let _alive = &alive;
            made.fetch_add(1, Ordering::Relaxed);
            item(0)
        })
    });
    let peer = Pool::new().await.serve(router, Version::NEWEST);
    let mut items = peer.stream(&Count(ENDLESS));
    items.try_next().await.unwrap();
    for _ in 0..10_000 {
        tokio::task::yield_now().await;
    }
    drop(items);
    assert_eq!(handlers.recv().await.unwrap().recv().await, None);
    // The sockets' buffers hold a few megabytes.
    assert!(made.load(Ordering::Relaxed) < 100);
}
