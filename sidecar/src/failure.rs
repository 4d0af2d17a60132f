//! The first error after which a node must end. It then starts afresh, or others take its work.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;
use tokio::sync::watch;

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

    /// Runs a task without which the node would answer the operator and do no work. A panic in it ends the node.
    pub async fn guard(self, name: &'static str, task: impl Future<Output = ()>) {
        if AssertUnwindSafe(task).catch_unwind().await.is_err() {
            self.raise(Error::Io(format!("the task that {name} has panicked")));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_in_a_guarded_task_is_the_nodes_failure_and_a_later_error_does_not_hide_it() {
        let failure = Failure::default();
        failure.clone().guard("ends well", async {}).await;
        failure.clone().guard("leads a shard", async { panic!("on purpose") }).await;
        failure.raise(Error::Io("later".into()));
        assert_eq!(failure.wait().await, Error::Io("the task that leads a shard has panicked".into()));
    }
}
