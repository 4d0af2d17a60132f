//! A loopback port that leads to a pool's S3 endpoint through the API server.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use ebb_crds::StoragePool;
use ebb_operator::kubernetes::{Cluster, S3_PORT, serving_selector};
use ebb_runtime::serve::{accept, listen};
use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use rand::seq::IteratorRandom;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

const MAX_CONNECTIONS: usize = 256;
const BUFFER_BYTES: usize = 32 << 10;

pub async fn start(cluster: &Cluster, pool: &StoragePool) -> Result<SocketAddr> {
    let pods = cluster.api::<Pod>(&pool.namespace().unwrap_or_default());
    let pool = pool.name_any();
    // A missing permission should be reported as that, and not as a connection that closes.
    let pod = choose_pod(&pods, &pool).await?;
    if let Err(error @ kube::Error::UpgradeConnection(_)) = pods.portforward(&pod, &[S3_PORT]).await
        && error.to_string().contains("403")
    {
        return Err(error).context("reaching a pool from outside its cluster takes the permission pods/portforward");
    }
    let listener = listen((Ipv4Addr::LOCALHOST, 0).into()).await?;
    let address = listener.local_addr()?;
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    tokio::spawn(async move {
        loop {
            let (client, slot) = accept(&listener, &slots).await;
            let pods = pods.clone();
            let pool = pool.clone();
            tokio::spawn(async move {
                if let Err(error) = relay(client, &pods, &pool).await {
                    tracing::warn!("a forwarded connection failed: {error:#}");
                }
                drop(slot);
            });
        }
    });
    Ok(address)
}

/// The name of a random serving pod, which is a ready one if there is any.
async fn choose_pod(pods: &Api<Pod>, pool: &str) -> Result<String> {
    let serving = pods.list(&ListParams::default().labels(&serving_selector(pool))).await?;
    let is_ready = |pod: &&Pod| {
        let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
        conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
    };
    let pod = serving.iter().filter(is_ready).choose(&mut rand::rng()).or(serving.iter().next());
    Ok(pod.with_context(|| format!("no pod of the pool {pool} is serving: see `ebb status`"))?.name_any())
}

async fn relay(mut client: TcpStream, pods: &Api<Pod>, pool: &str) -> Result<()> {
    let mut forwarder = pods.portforward(&choose_pod(pods, pool).await?, &[S3_PORT]).await?;
    let mut node = forwarder.take_stream(S3_PORT).context("the port was not forwarded")?;
    let copied = tokio::io::copy_bidirectional_with_sizes(&mut client, &mut node, BUFFER_BYTES, BUFFER_BYTES).await;
    forwarder.abort();
    Ok(copied.map(drop)?)
}
