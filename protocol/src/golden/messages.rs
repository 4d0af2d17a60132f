//! The heads of requests and replies.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::catalogue::{Piece, Seal, Stripe};
use ebb_core::format::{Version, tagged};
use ebb_core::id::{GroupId, NodeId, SegmentId, ShardId, Uid};
use ebb_core::job::Grant;
use ebb_core::meta::{CopyProgress, JournalEntry, JournalPage, Key, Position, ReplicaState, Route, Term, Txn, TxnId};
use ebb_core::object::{Fence, Layout};
use ebb_core::pool::{Report, Software};
use ebb_core::records::Format;
use ebb_core::time::Timestamp;

use super::{pairs, samples};
use crate::calls::metadata::ReplicationStep;
use crate::calls::{Call, checkpoints, control, datasets, jobs, local_path, maintenance, metadata, segments, worker};
use crate::transport::dialect::{self, Frame, Replies};
use crate::transport::{Message, Request};
use crate::{Error, Passage};

const V1_REQUESTS: &str = include_str!("../../golden/1/requests.txt");
const V2_REQUESTS: &str = include_str!("../../golden/2/requests.txt");
const V1_REPLIES: &str = include_str!("../../golden/1/replies.txt");
const V2_REPLIES: &str = include_str!("../../golden/2/replies.txt");

fn frame(version: Version, head: &[u8]) -> Frame {
    Frame::new(version, Bytes::copy_from_slice(head), Bytes::new())
}

/// The whole head, as it goes on the wire.
fn sent(frame: Frame) -> Vec<u8> {
    [frame.lead, frame.head].concat()
}

/// Gives the method that it has checked.
fn check<C: Call<Reply: Debug> + Debug>() -> &'static str {
    for (v1, v2) in pairs(C::METHOD, V1_REQUESTS, V2_REQUESTS) {
        for received in [frame(Version::V1, &v1), frame(Version::V2, &v2)] {
            let (request, _) = dialect::read_request(received, |_| None).unwrap();
            let (call, _) = request.message.open::<C>().unwrap();
            let request = Request::new(&call, Bytes::new()).unwrap();
            let written = |version| sent(dialect::write_request(version, &request, Replies::One).unwrap());
            assert_eq!(written(Version::V1), v1, "{call:?}");
            assert_eq!(written(Version::V2), v2, "{call:?}");
        }
    }
    for (v1, v2) in pairs(C::METHOD, V1_REPLIES, V2_REPLIES) {
        for received in [frame(Version::V1, &v1), frame(Version::V2, &v2)] {
            let (reply, _) = dialect::read_reply(C::METHOD, received).unwrap().open::<C::Reply>().unwrap();
            let written =
                |version| sent(dialect::write_reply(version, C::METHOD, Ok(Message::new(&reply, Bytes::new()))));
            assert_eq!(written(Version::V1), v1, "{reply:?}");
            assert_eq!(written(Version::V2), v2, "{reply:?}");
        }
    }
    C::METHOD
}

#[test]
fn every_request_and_reply_is_read_and_written_as_its_release_did() {
    let checked = BTreeSet::from([
        check::<control::Poll>(),
        check::<control::Order>(),
        check::<control::EndpointConfig>(),
        check::<control::PublishMap>(),
        check::<control::FetchMap>(),
        check::<datasets::EnsureDataset>(),
        check::<datasets::GetUsage>(),
        check::<datasets::DetachDataset>(),
        check::<datasets::PurgeDataset>(),
        check::<datasets::SetPoolKey>(),
        check::<jobs::Advance>(),
        check::<jobs::Stop>(),
        check::<jobs::Forget>(),
        check::<jobs::Relocated>(),
        check::<jobs::ReadBuffered>(),
        check::<metadata::Get>(),
        check::<metadata::Scan>(),
        check::<metadata::Commit>(),
        check::<metadata::AskLease>(),
        check::<metadata::Settle>(),
        check::<metadata::LastBatch>(),
        check::<metadata::Replicate>(),
        check::<segments::WriteBlock>(),
        check::<segments::Create>(),
        check::<segments::Append>(),
        check::<segments::FenceCopy>(),
        check::<segments::Read>(),
        check::<segments::Reconstruct>(),
        check::<segments::Restore>(),
        check::<segments::Pack>(),
        check::<segments::Inspect>(),
        check::<segments::Release>(),
        check::<maintenance::AskForBytes>(),
        check::<maintenance::GetReads>(),
        check::<maintenance::MarkRows>(),
        check::<maintenance::MarkPins>(),
        check::<maintenance::PinnedUploads>(),
        check::<worker::Brief>(),
        check::<worker::Coordinate>(),
        check::<worker::ReadSplit>(),
        check::<worker::WriteOutput>(),
    ]);
    assert_eq!(checked, samples(V1_REQUESTS).iter().map(|sample| sample.name).collect());
}

#[test]
fn every_error_keeps_its_kind_and_its_number() {
    for (number, sample) in (0..).zip(samples(include_str!("../../golden/1/errors.txt"))) {
        let error = dialect::read_reply("node.poll", frame(Version::V1, &sample.bytes)).unwrap_err();
        assert_eq!(format!("{error:?}"), format!("{}(\"why\")", sample.name));
        assert_eq!(sent(dialect::write_failure(Version::V1, error.clone())), sample.bytes);
        let tagged = [0x82, 2, 0x81, 0x82, number, 0x81, 0x63, b'w', b'h', b'y'];
        assert_eq!(sent(dialect::write_failure(Version::V2, error)), tagged[..]);
    }
}

#[test]
fn an_error_of_a_later_kind_and_release_1s_refusal_of_a_format_are_incompatible() {
    let later_kind = frame(Version::V2, &[0x82, 2, 0x81, 0x82, 23, 0x81, 0x60]);
    let refusal = "a pool map has format version 2, and this release reads up to 1: upgrade Ebb";
    for reply in [later_kind, dialect::write_failure(Version::V1, Error::Damaged(refusal.into()))] {
        assert!(matches!(dialect::read_reply("map.publish", reply), Err(Error::Incompatible(_))));
    }
}

#[test]
fn what_version_2_added_to_messages_keeps_its_bytes() {
    let txn = Txn::default().put(Key(vec![7]), &Fence).at(Route(9));
    let id = TxnId { started: Timestamp(5), uid: Uid([1; 16]) };
    let commit = metadata::Commit { shard: ShardId(3), id, txn, version: Some(Version::V2) };
    let request = Request { time_left: Some(Duration::from_secs(4)), ..Request::new(&commit, Bytes::new()).unwrap() };
    let head = sent(dialect::write_request(Version::V2, &request, Replies::Stream).unwrap());
    let envelope = "8200836b6d6574612e636f6d6d6974820180820400";
    let call = "84038205500101010101010101010101010101010182808182008341074202800902";
    assert_eq!(hex::encode(head), format!("{envelope}{call}"));
    assert_eq!(hex::encode(sent(dialect::write_end_of_stream(Version::V2))), "820380");

    let software = Some(Software { release: "x".into(), newest: Version::V2 });
    let report = Report { software, version: Some(Version::V1), ..Report::default() };
    assert!(hex::encode(tagged::to_vec(&report)).ends_with("8261780201"));
}

#[test]
fn the_calls_that_check_files_keep_their_bytes_and_are_not_sent_to_release_1() {
    let segment = SegmentId { group: GroupId(3), uid: Uid([1; 16]) };
    let sign = segments::Sign { segment, seal: Seal { len: 4, crc: 5 }, seed: 6, rate_token: None };
    assert_eq!(hex::encode(tagged::to_vec(&sign)), "838203500101010101010101010101010101010182040506");
    let names = maintenance::NamesNode { group: GroupId(3), node: NodeId(4) };
    assert_eq!(hex::encode(tagged::to_vec(&names)), "820304");

    for request in [Request::new(&sign, Bytes::new()), Request::new(&names, Bytes::new())] {
        let written = dialect::write_request(Version::V1, &request.unwrap(), Replies::One);
        assert!(matches!(written, Err(Error::Incompatible(_))));
    }
}

#[test]
fn what_encoding_on_arrival_and_tiny_objects_added_keeps_its_bytes() {
    let segment = SegmentId { group: GroupId(3), uid: Uid([1; 16]) };
    let id = "5001010101010101010101010101010101";
    let encode = segments::EncodeBlock { home: NodeId(4), cuts: tagged::from_slice("cuts", &[0x82, 5, 6]).unwrap() };
    assert_eq!(hex::encode(tagged::to_vec(&encode)), "8204820506");
    let append = segments::Append { segment, offset: 4, is_bulk: Some(true) };
    assert_eq!(hex::encode(tagged::to_vec(&append)), format!("838203{id}04f5"));
    let checkpoint = checkpoints::CheckpointStripe { group: segment.group, stripe: segment.uid };
    assert_eq!(hex::encode(tagged::to_vec(&checkpoint)), format!("8203{id}"));

    let pieces = vec![Piece { lacks_crc: Some(true), ..Piece::held(segment, Seal { len: 4, crc: 0 }, NodeId(5)) }];
    let grown_at = Some(Timestamp(7));
    let stripe =
        Stripe { id: segment.uid, committed: true, verified: Timestamp(6), data: 1, pieces, code: None, grown_at };
    assert_eq!(hex::encode(tagged::to_vec(&stripe)), format!("87{id}f5060181868203{id}82040005f6f6f5f607"));
    assert_eq!(hex::encode(tagged::to_vec(&Layout::Tiny(Bytes::from_static(b"a")))), "8202814161");
}

#[test]
fn release_1_is_sent_a_report_without_what_was_added() {
    let written = |software| {
        let report = Report { software, ..Report::default() };
        sent(dialect::write_reply(Version::V1, "node.poll", Ok(Message::new(&report, Bytes::new()))))
    };
    assert_eq!(written(Some(Software::current())), written(None));
}

#[test]
fn what_a_returning_replica_is_sent_keeps_its_bytes_and_is_not_sent_to_release_1() {
    let position = Position { count: 5, batch: Uid([1; 16]) };
    let at = "82055001010101010101010101010101010101";
    let progress = CopyProgress { sender: NodeId(2), position, next: Key(vec![7]) };
    let steps = [
        (ReplicationStep::BeginCopy(progress.clone()), format!("8204818302{at}4107")),
        (ReplicationStep::ResumeCopy(progress.clone()), format!("8205818302{at}4107")),
        (ReplicationStep::BeginPatch, "820680".into()),
        (ReplicationStep::Patch(vec![(Key(vec![7]), None)]), "82078181824107f6".into()),
    ];
    for (step, bytes) in steps {
        assert_eq!(hex::encode(tagged::to_vec(&step)), bytes);
        let call = metadata::Replicate { shard: ShardId(3), term: Term::default(), number: 1, step };
        let written = dialect::write_request(Version::V1, &Request::new(&call, Bytes::new()).unwrap(), Replies::One);
        assert!(matches!(written, Err(Error::Incompatible(_))));
    }

    let batch = metadata::Batch { position, changes: Vec::new(), parent: Some(position) };
    assert_eq!(hex::encode(tagged::to_vec(&batch)), format!("83{at}80{at}"));
    let last_batch = Some(JournalEntry { position, parent: Some(position), keys: vec![Key(vec![7])] });
    let standing = ReplicaState { position, whole: false, last_batch, progress: Some(progress) };
    assert_eq!(hex::encode(tagged::to_vec(&standing)), format!("84{at}f483{at}{at}8141078302{at}4107"));
    let read = metadata::ReadJournal { shard: ShardId(3), after: position, until: position };
    assert_eq!(hex::encode(tagged::to_vec(&read)), format!("8303{at}{at}"));
    let page = JournalPage { keys: BTreeSet::from([Key(vec![7])]), end: position };
    assert_eq!(hex::encode(tagged::to_vec(&page)), format!("82814107{at}"));
}

#[test]
fn the_calls_of_the_local_path_keep_their_bytes_and_release_1_is_sent_none_of_them() {
    let job = Uid([1; 16]);
    let job_bytes = "5001010101010101010101010101010101";
    assert_eq!(hex::encode(tagged::to_vec(&jobs::AwaitNews { job })), format!("81{job_bytes}"));

    let grant = Grant { split: 5, until: None, decode: false };
    let read = worker::ReadSplit { grant, cursor: Default::default(), beside: NodeId(2) };
    let deliver = local_path::Deliver { read, format: Format::default(), passage: Passage::default() };
    assert_eq!(hex::encode(tagged::to_vec(&deliver)), "83838305f6f48200000282820080f580");
    let delivered = local_path::Delivered { passage: Passage::default(), next: None, local_bytes: 7, needs_read: true };
    assert_eq!(hex::encode(tagged::to_vec(&delivered)), "8480f607f5");
    let for_release_1 = |request: crate::Result<Request>| {
        dialect::write_request(Version::V1, &request.unwrap(), Replies::One).map(sent)
    };
    assert!(matches!(for_release_1(Request::new(&local_path::GetTicket, Bytes::new())), Err(Error::Incompatible(_))));

    let run = |channel| worker::Run { id: job, node: NodeId(2), resumes: 0, splits: Vec::new(), channel };
    let local = Some(worker::Channel::LocalPath);
    assert_eq!(hex::encode(tagged::to_vec(&run(local))), format!("85{job_bytes}020080820180"));
    let renewal =
        |channel| Request::new(&worker::Coordinate { run: run(channel), ask: worker::Ask::Renew }, Bytes::new());
    assert_eq!(for_release_1(renewal(local)).unwrap(), for_release_1(renewal(None)).unwrap());
}
