//! One run of the command. It commits only if the command read all of its input, and then succeeded.

use std::io::{PipeReader, PipeWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::pin::pin;

use ebb_core::id::NodeId;
use ebb_core::job::MAX_RUN_SPLITS;
use ebb_core::job::ledger::Output;
use ebb_core::job::stream::PIPE_PATIENCE;
use ebb_core::pool::Sizes;
use ebb_core::records::RecordKind;
use ebb_protocol::calls::worker::{Ask, Briefing, WriteOutput};
use ebb_protocol::{Assignment, Error, Result};
use md5::{Digest, Md5};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::coordinator::{CoordinatorClient, Halt};
use super::link::{self, Exit};
use super::nodes::Nodes;
use super::pass_through::{PassThrough, Undecoded};
use super::record_writer::{InputPosition, SharedPosition, write_records};
use super::split_reader::{Chunk, SplitReader};

/// The size of the command's input pipe. Only Linux lets a program choose it.
#[cfg(target_os = "linux")]
const PIPE_BYTES: usize = 512 << 10;

pub(super) enum RunEnding {
    Committed,
    /// There was no split to take.
    Idle,
    /// Its splits are another run's, or back in their queues.
    Lost,
    /// The failure has been recorded in the ledger.
    Failed,
}

/// The launcher's report of how the command ended, which may be awaited more than once.
type PendingExit = futures::future::MaybeDone<tokio::task::JoinHandle<std::io::Result<Exit>>>;

pub(super) struct Attempt<'a> {
    coordinator: CoordinatorClient<'a>,
    assignment: &'a Assignment,
    briefing: &'a Briefing,
    position: SharedPosition,
}

impl<'a> Attempt<'a> {
    pub fn new(nodes: &'a Nodes, assignment: &'a Assignment, briefing: &'a Briefing, node: NodeId) -> Self {
        Self {
            coordinator: CoordinatorClient::new(nodes, node, assignment.resumes),
            assignment,
            briefing,
            position: SharedPosition::default(),
        }
    }

    /// Runs the command and commits its output, or else gives the run up.
    pub async fn run(self, launcher: &UnixStream) -> Result<RunEnding> {
        let mut exit = None;
        let worked = tokio::select! {
            worked = self.work(launcher, &mut exit) => worked,
            halt = self.coordinator.keep_alive() => Err(halt),
        };
        let halt = match worked {
            Ok(None) => return Ok(RunEnding::Idle),
            Ok(Some(commit)) => match self.coordinator.ask(commit).await {
                Ok(_) => return Ok(RunEnding::Committed),
                Err(halt) => halt,
            },
            Err(halt) => halt,
        };
        self.abandon(halt, launcher, exit).await
    }

    /// Kills the command if it has been started, and tells the coordinator that the run is given up.
    async fn abandon(&self, halt: Halt, mut launcher: &UnixStream, exit: Option<PendingExit>) -> Result<RunEnding> {
        if let Some(exit) = exit {
            let _ = launcher.write_all(&[link::KILL]);
            exit.await;
        }
        let (cause, ending) = match halt {
            Halt::Lost => (None, Ok(RunEnding::Lost)),
            Halt::Failed(cause) => (Some(cause), Ok(RunEnding::Failed)),
            Halt::Error(error) => (None, Err(error)),
        };
        match self.coordinator.ask(Ask::Abandon(cause)).await {
            Err(Halt::Error(error)) => Err(error),
            _ => ending,
        }
    }

    fn is_per_object(&self) -> bool {
        self.briefing.format.kind == RecordKind::Object
    }

    /// Gives the commit to ask for, if the run had a split. The command starts only when there are bytes for it.
    async fn work(&self, launcher: &UnixStream, exit: &mut Option<PendingExit>) -> Result<Option<Ask>, Halt> {
        let max_splits = if self.is_per_object() { 1 } else { MAX_RUN_SPLITS };
        let mut reader = SplitReader::new(&self.coordinator, self.assignment, max_splits);
        let empty = Output { run: self.coordinator.run.lock().await.id, blocks: 0, size: 0, md5: [0; 16] };
        let Some(first) = reader.next().await? else {
            let has_splits = !self.coordinator.run.lock().await.splits.is_empty();
            if !has_splits {
                return Ok(None);
            }
            // The run's splits have no bytes for the command, but they must still be committed.
            return Ok(Some(Ask::Commit { output: empty, local_bytes: 0 }));
        };
        let key = first.pieces.first().and_then(|piece| piece.opens.as_ref()).map_or("", |opening| &opening.key);
        self.position.lock().key = key.into();

        let (stdin, input) = std::io::pipe()?;
        let (output, stdout) = std::io::pipe()?;
        #[cfg(target_os = "linux")]
        let _ = rustix::pipe::fcntl_setpipe_size(&input, PIPE_BYTES);
        let object_key = if self.is_per_object() { key } else { "" };
        link::send_run(launcher, [stdin.as_fd(), stdout.as_fd()], object_key)?;
        drop(stdout);
        let socket = launcher.try_clone()?;
        let output = pipe::Receiver::from_owned_fd(output.into())?;
        let reported = spawn_blocking(move || link::receive_exit(&socket));
        let exit = exit.insert(futures::future::maybe_done(reported));

        let fed = self.await_exit(self.feed(first, &mut reader, input), stdin, exit);
        let ran = tokio::try_join!(fed, self.collect(output, empty));
        let spoiled = self.position.lock().spoiled.take();
        if let Some(rejection) = spoiled {
            self.coordinator.ask(Ask::Reject(rejection)).await?;
            return Err(Halt::Lost);
        }
        let ((), output) = ran?;
        Ok(Some(Ask::Commit { output, local_bytes: reader.local_bytes }))
    }

    /// Feeds the command until it exits, and judges how it did. `stdin` is kept so that what the command left unread
    /// can be seen.
    async fn await_exit(
        &self,
        feed: impl Future<Output = Result<(), Halt>>,
        stdin: PipeReader,
        exit: &mut PendingExit,
    ) -> Result<(), Halt> {
        let mut feed = pin!(feed);
        let is_fed = tokio::select! {
            biased;
            fed = &mut feed => fed.map(|()| true)?,
            () = &mut *exit => false,
        };
        (&mut *exit).await;
        let Exit { code, description, stderr } = match std::pin::Pin::new(exit).output_mut() {
            Some(Ok(Ok(exit))) => exit,
            _ => return Err(Error::Io("the launcher has gone".into()).into()),
        };
        let has_read_all = is_fed && rustix::io::ioctl_fionread(&stdin).map_err(std::io::Error::from)? == 0;
        let has_succeeded = code.is_some_and(|code| self.assignment.success_codes.contains(&code));
        // A command that has one object to itself takes what it needs, and costs no other record.
        if has_succeeded && (has_read_all || self.is_per_object()) {
            return Ok(());
        }
        if !is_fed {
            // A delivery that is under way ends once the pipe is full, and only then says how far the input has come.
            // Feeding may meanwhile claim a split or fail. Neither matters, since the run is about to be given up.
            let _ = timeout(2 * PIPE_PATIENCE, feed).await;
        }
        let early = if has_succeeded { " without reading all of its input" } else { "" };
        let stderr = if stderr.is_empty() { String::new() } else { format!("; its stderr ends: {stderr}") };
        let InputPosition { key, offset, .. } = self.position.lock().clone();
        let bucket = &self.briefing.bucket;
        Err(Halt::Failed(format!("{description}{early}, near s3://{bucket}/{key} at byte {offset}{stderr}")))
    }

    /// Gives the command all of the run's input, and closes `input`.
    async fn feed(&self, first: Chunk, reader: &mut SplitReader<'_>, input: PipeWriter) -> Result<(), Halt> {
        let pass_through = PassThrough::new(self.briefing.format, input, self.position.clone())?;
        match pass_through.run(first, reader).await? {
            Some(undecoded) => self.decode(undecoded, reader).await,
            None => Ok(()),
        }
    }

    /// Fetches one chunk ahead of the command, and closes its input once every rejection is recorded.
    async fn decode(&self, Undecoded { first, input }: Undecoded, reader: &mut SplitReader<'_>) -> Result<(), Halt> {
        let (chunks, queue) = mpsc::channel(1);
        let (rejections, mut rejected) = mpsc::unbounded_channel();
        let briefing = self.briefing.clone();
        let position = self.position.clone();
        // The command must not see its input end, and exit, before a fault is known here.
        let keep_open = input.try_clone()?;
        let written = spawn_blocking(move || write_records(briefing, queue, input, rejections, position));
        let fetch = async move {
            let Ok(room) = chunks.reserve().await else { return Ok(()) };
            room.send(first);
            while let Ok(room) = chunks.reserve().await
                && let Some(chunk) = reader.next().await?
            {
                room.send(chunk);
            }
            Ok(())
        };
        let record = async {
            while let Some(rejection) = rejected.recv().await {
                self.coordinator.ask(Ask::Reject(rejection)).await?;
            }
            written.await?.map_err(|_| Halt::Lost)
        };
        tokio::try_join!(fetch, record)?;
        drop(keep_open);
        Ok(())
    }

    /// Stores what the command writes, a block at a time, until nobody holds its stdout any more.
    async fn collect(&self, mut stdout: pipe::Receiver, mut output: Output) -> Result<Output, Halt> {
        let mut md5 = Md5::new();
        loop {
            let mut block = Vec::new();
            if (&mut stdout).take(Sizes::MAX_BLOCK_BYTES).read_to_end(&mut block).await? == 0 {
                return Ok(Output { md5: md5.finalize().into(), ..output });
            }
            md5.update(&block);
            output.size += block.len() as u64;
            let call = WriteOutput { run: output.run, block: output.blocks };
            self.coordinator.nodes.exchange(&call, block.into()).await?;
            output.blocks += 1;
        }
    }
}
