use std::collections::BTreeMap;
use std::convert::Infallible;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::id::{Epoch, Uid};

const FIRST: NodeId = NodeId(0);
const LEARNER: NodeId = NodeId(1);

fn replicas() -> Replicas {
    Replicas { learners: vec![LEARNER], ..Replicas::new(Epoch(1), vec![FIRST]) }
}

type Journal = BTreeMap<u64, JournalEntry>;

/// A copy of a shard, with an entry for every batch that led to it.
#[derive(Clone, Default)]
struct Replica {
    rows: BTreeMap<Key, u64>,
    last_batch: JournalEntry,
    journal: Journal,
}

impl Replica {
    fn apply_random_batches(&mut self, count: u64, random: &mut StdRng) {
        for _ in 0..count {
            let keys = Vec::from_iter((0..random.random_range(1..4)).map(|_| Key(vec![random.random()])));
            for key in &keys {
                if random.random_ratio(1, 4) {
                    self.rows.remove(key);
                } else {
                    self.rows.insert(key.clone(), random.random());
                }
            }
            let parent = self.last_batch.position;
            let position = Position { count: parent.count + 1, batch: Uid(random.random()) };
            self.last_batch = JournalEntry { position, parent: Some(parent), keys };
            self.journal.insert(position.count, self.last_batch.clone());
        }
    }

    fn standing(&self) -> ReplicaState {
        ReplicaState { last_batch: Some(self.last_batch.clone()), ..ReplicaState::new(self.last_batch.position, false) }
    }

    fn choose_for(&self, standing: ReplicaState, replicas: &Replicas) -> CatchUp {
        CatchUp::choose(LEARNER, standing, replicas, self.last_batch.position, self.last_batch.parent)
    }
}

/// Patches `learner` as a primary would, and gives the keys that were sent. `None` stands for a whole copy.
fn patch(learner: &mut Replica, shard: &Replica, journals: &[Journal]) -> Option<BTreeSet<Key>> {
    let CatchUp::Patch(mut patch) = shard.choose_for(learner.standing(), &replicas()) else { return None };
    let mut sent = BTreeSet::new();
    loop {
        match patch.need() {
            PatchNeed::Journal { after, until } => {
                let read = |journal: &Journal| {
                    let find = |count| Ok::<_, Infallible>(journal.get(&count).cloned());
                    JournalPage::read(after, until, 5, find).unwrap()
                };
                patch.receive(journals.iter().find_map(read)).ok()?;
            }
            PatchNeed::Rows => sent.extend(patch.take_key()),
            PatchNeed::Nothing => break,
        }
    }
    for key in &sent {
        match shard.rows.get(key) {
            Some(&row) => learner.rows.insert(key.clone(), row),
            None => learner.rows.remove(key),
        };
    }
    Some(sent)
}

#[test]
fn a_returning_replica_is_sent_the_keys_that_it_missed_and_those_of_a_batch_that_only_it_has() {
    for seed in 0..500 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut shard = Replica::default();
        shard.apply_random_batches(random.random_range(1..100), &mut random);
        let left_at = shard.last_batch.position.count;
        let mut learner = shard.clone();
        learner.apply_random_batches(random.random_range(0..=1), &mut random);
        shard.apply_random_batches(random.random_range(0..20), &mut random);

        // One replica has the earlier entries, and a stand-in that joined later has the others.
        let mut earlier = shard.journal.clone().split_off(&(left_at + 1));
        let later = earlier.split_off(&(left_at + random.random_range(0..20)));
        let since_parting = shard.journal.range(left_at + 1..).chain(learner.journal.range(left_at + 1..));
        let changed = BTreeSet::from_iter(since_parting.flat_map(|(_, entry)| entry.keys.clone()));
        assert_eq!(patch(&mut learner, &shard, &[later, earlier]), Some(changed), "seed {seed}");
        assert_eq!(learner.rows, shard.rows, "seed {seed}");
    }
}

#[test]
fn whatever_the_histories_and_the_journals_a_patch_that_ends_leaves_the_shards_rows() {
    let mut patched = 0;
    let mut copied_whole = 0;
    for seed in 0..3000 {
        let mut random = StdRng::seed_from_u64(seed);
        // A shard that was begun anew has rows and no history. A node that has lost its state looks the same.
        let begun_anew = Replica { rows: BTreeMap::from([(Key(vec![1, 2]), 3)]), ..Replica::default() };
        let mut replicas = vec![Replica::default(), begun_anew];
        for _ in 0..8 {
            let mut fork = replicas.choose(&mut random).unwrap().clone();
            fork.apply_random_batches(random.random_range(1..4), &mut random);
            replicas.push(fork);
        }
        let mut journals = Vec::from_iter(replicas.iter().map(|replica| replica.journal.clone()));
        for journal in &mut journals {
            journal.retain(|_, _| random.random_ratio(4, 5));
        }
        let shard = replicas.choose(&mut random).unwrap();
        let mut learner = replicas.choose(&mut random).unwrap().clone();
        if patch(&mut learner, shard, &journals).is_some() {
            assert_eq!(learner.rows, shard.rows, "seed {seed}");
            patched += 1;
        } else {
            copied_whole += 1;
        }
    }
    assert!(patched > 300 && copied_whole > 300, "{patched} were patched, and {copied_whole} copied whole");
}

#[test]
fn an_unsound_copy_is_never_patched() {
    let mut random = StdRng::seed_from_u64(0);
    let mut shard = Replica::default();
    shard.apply_random_batches(3, &mut random);
    let standing = shard.standing();
    shard.apply_random_batches(1, &mut random);
    assert!(matches!(shard.choose_for(standing.clone(), &replicas()), CatchUp::Patch(_)));
    assert_eq!(shard.choose_for(standing, &Replicas { unsound: vec![LEARNER], ..replicas() }), CatchUp::BeginCopy);
}

#[test]
fn a_whole_copy_resumes_only_from_the_same_sender_and_at_most_one_batch_behind() {
    let mut shard = Replica::default();
    shard.apply_random_batches(3, &mut StdRng::seed_from_u64(0));
    let lacks_last_batch = |sender, position| {
        let progress = Some(CopyProgress { sender, position, next: Key(vec![7]) });
        match shard.choose_for(ReplicaState { progress, ..Replica::default().standing() }, &replicas()) {
            CatchUp::ResumeCopy { lacks_last_batch, .. } => Some(lacks_last_batch),
            CatchUp::BeginCopy | CatchUp::Patch(_) => None,
        }
    };
    let at = |count| shard.journal[&count].position;
    assert_eq!(lacks_last_batch(FIRST, at(3)), Some(false));
    assert_eq!(lacks_last_batch(FIRST, at(2)), Some(true));
    assert_eq!(lacks_last_batch(FIRST, at(1)), None);
    assert_eq!(lacks_last_batch(FIRST, Position { batch: Uid([9; 16]), ..at(3) }), None);
    assert_eq!(lacks_last_batch(NodeId(2), at(3)), None);
}
