use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::id::{NodeId, Uid};
use ebb_core::job::Grant;
use ebb_core::records::Format;
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::*;
use crate::calls::Call;
use crate::calls::control::Ping;
use crate::calls::local_path::{Deliver, Delivered};
use crate::calls::worker::{ReadSplit, WriteOutput};
use crate::transport::{Access, Router};
use crate::{Error, Passage, Result};

const JOB: Uid = Uid([7; 16]);
const WRITE: WriteOutput = WriteOutput { run: Uid([0; 16]), block: 0 };

/// Delivers the id of the job that has called.
struct NameTheJob;

impl Deliverer for NameTheJob {
    async fn deliver(&self, job: Uid, call: Deliver, pipe: OwnedFd) -> Result<(Delivered, Bytes)> {
        write!(File::from(pipe), "{job}")?;
        Ok((Delivered { passage: call.passage, next: None, local_bytes: 0, needs_read: false }, Bytes::new()))
    }
}

struct Node {
    key: Arc<TicketKey>,
    socket: LocalSocket,
    stop: oneshot::Sender<()>,
    serving: JoinHandle<()>,
}

impl Node {
    /// It answers a write with its caller's identity.
    fn start(volume: &Path) -> Self {
        let mut router = Router::default();
        router.route_raw(Access::Job, &(), async |(), caller, _: WriteOutput, _| Ok(((), caller.to_string().into())));
        router.route(Access::Pool, &(), async |(), Ping| Err(Error::Io("a job has been let in".into())));
        let key = Arc::new(TicketKey::generate());
        let (stop, stopped) = oneshot::channel();
        let listener = LocalListener::bind(volume).unwrap();
        let serving =
            tokio::spawn(listener.serve(key.clone(), router.into(), NameTheJob, async { drop(stopped.await) }));
        Self { key, socket: LocalSocket::find(&volume.join(FOLDER)).unwrap(), stop, serving }
    }

    /// The body of the reply; `None` if the node has hung up.
    async fn call<C: Call>(&self, ticket: &Ticket, call: &C) -> Option<Result<Bytes>> {
        let connection = self.socket.connect().await.unwrap();
        let reply = connection.exchange(ticket, call, Bytes::new(), None).await.ok()?;
        Some(reply.map(|(_, body)| body))
    }

    /// What a pipe is given, once the node has closed it.
    async fn deliver(&self, ticket: &Ticket) -> String {
        let grant = Grant { split: 0, until: None, decode: false };
        let read = ReadSplit { grant, cursor: Default::default(), beside: NodeId(0) };
        let call = Deliver { read, format: Format::default(), passage: Passage::default() };
        let (reader, writer) = io::pipe().unwrap();
        let connection = self.socket.connect().await.unwrap();
        let _ = connection.exchange(ticket, &call, Bytes::new(), Some(writer.as_fd())).await;
        drop(writer);
        tokio::task::spawn_blocking(|| io::read_to_string(reader)).await.unwrap().unwrap()
    }
}

/// A folder whose path, on Linux, is too long for a socket's address.
fn volume() -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let volume = dir.path().join("v".repeat(if cfg!(target_os = "linux") { 200 } else { 1 }));
    fs::create_dir(&volume).unwrap();
    (dir, volume)
}

#[tokio::test]
async fn a_ticket_gives_the_rights_of_its_job_and_no_more() {
    let (_dir, volume) = volume();
    let node = Node::start(&volume);
    let ticket = node.key.issue(JOB);
    assert_eq!(node.call(&ticket, &WRITE).await, Some(Ok(format!("job-{JOB}.ebb").into())));
    assert_eq!(node.deliver(&ticket).await, JOB.to_string());
    assert!(matches!(node.call(&ticket, &Ping).await, Some(Err(Error::Denied(_)))));
}

#[tokio::test]
async fn a_ticket_that_is_altered_or_another_nodes_opens_nothing() {
    let (_dir, volume) = volume();
    let node = Node::start(&volume);
    let mut for_another_job = node.key.issue(JOB);
    for_another_job.0[0] ^= 1;
    for ticket in [for_another_job, TicketKey::generate().issue(JOB)] {
        assert_eq!(node.call(&ticket, &WRITE).await, None);
        assert_eq!(node.deliver(&ticket).await, "");
    }
}

#[tokio::test]
async fn a_node_that_stops_finishes_the_calls_that_have_begun_and_leaves_no_socket() {
    let (_dir, volume) = volume();
    let Node { key, socket, stop, serving } = Node::start(&volume);
    let begun = socket.connect().await.unwrap();
    stop.send(()).unwrap();
    while socket.connect().await.is_ok() {}
    begun.exchange(&key.issue(JOB), &WRITE, Bytes::new(), None).await.unwrap().unwrap();
    serving.await.unwrap();
    assert_eq!(fs::read_dir(volume.join(FOLDER)).unwrap().count(), 0);
}

#[tokio::test]
async fn a_node_takes_the_place_of_one_that_was_killed() {
    let (_dir, volume) = volume();
    drop(LocalListener::bind(&volume).unwrap());
    let node = Node::start(&volume);
    node.call(&node.key.issue(JOB), &WRITE).await.unwrap().unwrap();
}
