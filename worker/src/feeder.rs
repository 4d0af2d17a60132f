//! The feeder: it starts one run after another for as long as the job has splits.

use std::convert::Infallible;
use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_protocol::calls::worker::Brief;
use ebb_protocol::tls::Keyring;
use ebb_protocol::transport::Client;
use ebb_protocol::{Assignment, Error, Result};
use ebb_runtime::serve::termination;
use tokio::net::UnixListener;

use super::link;
use super::local_path::LocalPath;
use super::nodes::Nodes;
use super::run::{Attempt, RunEnding};

const IDLE_PAUSE: Duration = Duration::from_millis(250);
const FAILURE_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, clap::Args)]
pub struct FeedConfig {
    /// The folder that is shared with the launcher
    #[arg(long)]
    pub dir: PathBuf,
    /// A folder with the job's ca.crt, tls.crt and tls.key
    #[arg(long)]
    pub tls_dir: PathBuf,
    /// The folder with the socket of the node on this machine. Without it, all calls use TLS
    #[arg(long)]
    pub node_dir: Option<PathBuf>,
    /// The worker's assignment, in JSON
    #[arg(long, env = "EBB_ASSIGNMENT", value_parser = Assignment::from_json)]
    pub assignment: Assignment,
}

/// Serves a launcher until the job is over or the launcher goes, and then waits to be stopped.
pub fn feed(config: FeedConfig) -> futures::future::LocalBoxFuture<'static, Result<()>> {
    Box::pin(serve_until_stopped(config))
}

async fn serve_until_stopped(config: FeedConfig) -> Result<()> {
    let mut terminated = std::pin::pin!(termination()?);
    tokio::select! {
        result = serve(&config) => result?,
        () = &mut terminated => return Ok(()),
    }
    terminated.await;
    Ok(())
}

async fn serve(FeedConfig { dir, tls_dir, node_dir, assignment }: &FeedConfig) -> Result<()> {
    let client = Client(Keyring::watch(tls_dir)?);
    let &(beside, _) = assignment.nodes.first().ok_or_else(|| Error::Invalid("the assignment has no nodes".into()))?;
    let peers = assignment.nodes.iter().map(|(node, address)| client.peer(address, *node)).collect();
    let nodes = Nodes::new(peers, node_dir.clone().map(LocalPath::new));

    let path = link::socket_path(dir);
    let _ = fs::remove_file(&path);
    let listener = UnixListener::bind(&path)?;
    // The user's container may run as any user. The directory keeps others out.
    fs::set_permissions(&path, fs::Permissions::from_mode(0o666))?;
    let mut launcher = listener.accept().await?.0.into_std()?;
    launcher.set_nonblocking(false)?;

    let Err(error) = work(&nodes, assignment, beside, &launcher).await;
    match error {
        Error::Denied(_) => Ok(launcher.write_all(&[link::END])?),
        error => Err(error),
    }
}

/// Makes one run after another. It ends with `Denied` when the job does.
async fn work(nodes: &Nodes, assignment: &Assignment, beside: NodeId, launcher: &UnixStream) -> Result<Infallible> {
    let (briefing, _) = nodes.exchange(&Brief, Default::default()).await?;
    loop {
        nodes.prefer_local_node().await;
        match Attempt::new(nodes, assignment, &briefing, beside).run(launcher).await? {
            RunEnding::Committed | RunEnding::Lost => {}
            RunEnding::Idle => tokio::time::sleep(IDLE_PAUSE).await,
            RunEnding::Failed => tokio::time::sleep(FAILURE_PAUSE).await,
        }
    }
}
