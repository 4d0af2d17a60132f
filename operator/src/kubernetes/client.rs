//! A client whose calls to the API server end. A dead server behind a live address would keep one waiting for minutes.

use std::time::Duration;

use http::{Request, Response};
use kube::Client;
use kube::client::Body;
use tower::BoxError;

pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error("it has not answered within {0:?}")]
struct Unanswered(Duration);

/// Watches are left as they are, since a watcher has a limit of its own.
pub(super) fn with_timeout(client: Client, timeout: Duration) -> Client {
    let namespace = client.default_namespace().to_string();
    let service = tower::service_fn(move |request| send(client.clone(), request, timeout));
    Client::new(service, namespace)
}

async fn send(client: Client, request: Request<Body>, timeout: Duration) -> Result<Response<Body>, BoxError> {
    let is_watch = request.uri().query().is_some_and(|query| query.split('&').any(|pair| pair == "watch=true"));
    if is_watch {
        return Ok(client.send(request).await?);
    }
    let exchange = async {
        let (head, body) = client.send(request).await?.into_parts();
        let body = body.collect_bytes().await?;
        Ok(Response::from_parts(head, Body::from(body)))
    };
    tokio::time::timeout(timeout, exchange).await.map_err(|_| Unanswered(timeout))?
}

#[cfg(test)]
mod tests {
    use ebb_crds::StoragePool;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;
    use crate::kubernetes::Cluster;
    use crate::platform::Resources;

    #[tokio::test]
    async fn a_call_that_is_answered_in_part_or_not_at_all_fails() {
        for answer in ["", "HTTP/1.1 200 OK\r\ncontent-length: 100\r\n\r\n{"] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let url = format!("http://{}", listener.local_addr().unwrap());
            let stall = async {
                let (mut connection, _) = listener.accept().await.unwrap();
                connection.read_u8().await.unwrap();
                connection.write_all(answer.as_bytes()).await.unwrap();
                std::future::pending::<()>().await;
            };
            let client = kube::Config::new(url.parse().unwrap()).try_into().unwrap();
            let cluster = Cluster(with_timeout(client, Duration::from_millis(200)));
            let error = tokio::select! {
                () = stall => unreachable!(),
                result = cluster.get::<StoragePool>("team", "lake") => result.unwrap_err(),
            };
            assert!(error.to_string().contains("has not answered within"), "{error}");
        }
    }
}
