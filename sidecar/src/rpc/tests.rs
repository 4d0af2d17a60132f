use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use ebb_core::id::{NodeId, Uid};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

use super::frame::Frame;
use super::{Access, Client, Router, calls};
use crate::Error;
use crate::tls::{Authority, Credentials, Identity, Keyring};

const NODE: NodeId = NodeId(3);

#[derive(Serialize, Deserialize)]
struct Echo;

calls! { "echo": Echo -> String, within 30, brief |_| true; }

fn issue(authority: &Authority, identity: Identity) -> Credentials {
    authority.issue(identity, SystemTime::now() + Duration::from_secs(3600)).unwrap()
}

async fn server(authority: &Authority) -> String {
    let mut router = Router::default();
    router.route_raw(Access::Pool, &(), async |(), caller: Identity, Echo, body| Ok((caller.to_string(), body)));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(Arc::new(router).serve(listener, Keyring::new(issue(authority, Identity::Node(NODE))).unwrap()));
    address
}

#[tokio::test]
async fn a_call_knows_its_caller_and_carries_a_body() {
    let authority = Authority::generate().unwrap();
    let client = Client::new(&issue(&authority, Identity::Node(NodeId(7)))).unwrap();
    let peer = client.peer(&server(&authority).await, NODE);
    let echo = async |number: usize| {
        let body = Bytes::from(vec![number as u8; number.pow(3)]);
        assert!(peer.exchange(&Echo, body.clone()).await == Ok(("node-7.ebb".into(), body)));
    };
    futures::future::join_all((0..60).map(echo)).await;
}

#[tokio::test]
async fn other_pools_other_nodes_jobs_and_expired_certificates_are_turned_away() {
    let authority = Authority::generate().unwrap();
    let address = server(&authority).await;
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
    for (start, cause) in [([1, 0, 0, 0, 0, 0, 0, 0, 0, 255, 0, 0, 0], "the limit is"), ([2; 13], "version 2")] {
        let error = Frame::receive(&mut &start[..]).await.err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
