//! The queue of a leader, which takes as many waiting blocks at once as it can write together.

use tokio::sync::mpsc;

pub(super) struct BatchQueue<T> {
    receiver: mpsc::Receiver<T>,
    /// The item that did not fit into the last batch.
    left_over: Option<T>,
}

impl<T> BatchQueue<T> {
    pub fn new(receiver: mpsc::Receiver<T>) -> Self {
        Self { receiver, left_over: None }
    }

    /// Waits for the first item of the next batch. It gives `None` once no more can come.
    pub async fn first(&mut self) -> Option<T> {
        match self.left_over.take() {
            Some(item) => Some(item),
            None => self.receiver.recv().await,
        }
    }

    pub fn has_left_over(&self) -> bool {
        self.left_over.is_some()
    }

    /// Gives `first` and the items that already wait behind it, for as long as the batch `fits`.
    pub fn fill_batch(&mut self, first: T, fits: impl Fn(&[T]) -> bool) -> Vec<T> {
        let mut batch = vec![first];
        while let Ok(item) = self.receiver.try_recv() {
            batch.push(item);
            if !fits(&batch) {
                self.left_over = batch.pop();
                break;
            }
        }
        batch
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_item_that_does_not_fit_begins_the_next_batch_however_large_it_is() {
        let (sender, receiver) = mpsc::channel(8);
        for item in [4, 6, 20, 3, 2] {
            sender.send(item).await.unwrap();
        }
        drop(sender);

        let mut queue = BatchQueue::new(receiver);
        let mut batches = Vec::new();
        while let Some(first) = queue.first().await {
            batches.push(queue.fill_batch(first, |batch| batch.iter().sum::<u32>() <= 10));
        }
        assert_eq!(batches, [vec![4, 6], vec![20], vec![3, 2]]);
    }
}
