//! The first error after which a node must end. It then starts afresh, or others take its work.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::Error;

#[derive(Clone, Default)]
pub(crate) struct Failure(watch::Sender<Option<Error>>);

impl Failure {
    pub fn raise(&self, error: Error) {
        self.0.send_if_modified(|first| {
            let is_first = first.is_none();
            first.get_or_insert(error);
            is_first
        });
    }

    pub async fn wait(&self) -> Error {
        let mut failures = self.0.subscribe();
        let first = failures.wait_for(Option::is_some).await.expect("the sender lives as long as this call");
        first.clone().expect("it was waited for")
    }

    /// Starts a task that serves more than one request. A panic in it ends the node, which would otherwise go on
    /// answering the operator without doing that work. `job` completes "the task that".
    pub fn spawn(&self, job: &'static str, task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        let failure = self.clone();
        let task = AssertUnwindSafe(task.boxed());
        ebb_runtime::spawn(async move {
            if task.catch_unwind().await.is_err() {
                failure.raise(Error::Io(format!("the task that {job} has panicked")));
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_in_a_task_is_the_nodes_failure_and_a_later_error_does_not_hide_it() {
        let failure = Failure::default();
        failure.spawn("ends well", async {}).await.unwrap();
        failure.spawn("leads a shard", async { panic!("on purpose") }).await.unwrap();
        failure.raise(Error::Io("later".into()));
        assert_eq!(failure.wait().await, Error::Io("the task that leads a shard has panicked".into()));
    }
}
