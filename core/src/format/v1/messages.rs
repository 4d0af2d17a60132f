//! The schemas of release 0.1.0's requests and replies. They are frozen: add nothing here.

use super::records::*;
use super::schema::Schema::{self, *};

/// Each call's method, the schema of its request and the schema of its reply.
pub(super) static CALLS: [(&str, Schema, Schema); 41] = [
    ("node.poll", NOTHING, REPORT),
    ("node.order", Tuple(&[DIRECTIVES]), Optional(&Unsigned)),
    ("node.front", ENDPOINT_CONFIG, NOTHING),
    ("map.publish", NOTHING, NOTHING),
    ("map.fetch", Tuple(&[EPOCH]), EPOCH),
    ("dataset.ensure", ENSURE_DATASET, NOTHING),
    ("dataset.usage", Tuple(&[Text]), DATASET_USAGE),
    ("dataset.detach", Tuple(&[Text]), NOTHING),
    ("dataset.purge", Tuple(&[Text]), PURGE),
    ("pool.key", Tuple(&[KEY_PAIR]), NOTHING),
    ("job.advance", ADVANCE, PROGRESS),
    ("job.stop", Tuple(&[UID]), NOTHING),
    ("job.forget", Tuple(&[UID]), NOTHING),
    ("job.coordinate", Tuple(&[UID, COORDINATE, List(&EXTENT)]), ANSWER),
    ("job.stream", Tuple(&[DEMAND]), NOTHING),
    ("worker.brief", NOTHING, BRIEFING),
    ("worker.coordinate", COORDINATE, ANSWER),
    ("worker.read", READ_SPLIT, READING),
    ("worker.write", WRITE_OUTPUT, NOTHING),
    ("meta.get", Tuple(&[SHARD, KEY]), Optional(&ROW)),
    ("meta.scan", SCAN, PAGE),
    ("meta.commit", Tuple(&[SHARD, TXN_ID, TXN]), OUTCOME),
    ("shard.lease", Tuple(&[EPOCH]), NOTHING),
    ("shard.settle", SETTLE, REPLICA_STATE),
    ("shard.last", Tuple(&[SETTLE]), BATCH),
    ("shard.replicate", REPLICATE, NOTHING),
    ("block.write", NOTHING, EXTENT),
    ("segment.create", Tuple(&[SEGMENT_ID, Unsigned]), NOTHING),
    ("segment.append", Tuple(&[SEGMENT_ID, Unsigned]), NOTHING),
    ("segment.fence", Tuple(&[SEGMENT_ID]), Optional(&MEASURE)),
    ("segment.read", Tuple(&[EXTENT, PURPOSE]), NOTHING),
    ("segment.decode", Tuple(&[LOCATION, EXTENT, List(&NODE)]), NOTHING),
    ("segment.restore", Tuple(&[LOCATION, Optional(&RATE_TOKEN)]), SEAL),
    ("segment.pack", PACK, SEAL),
    ("segment.inspect", INSPECT, List(&SEGMENT_ID)),
    ("segment.release", Tuple(&[SEGMENT_ID]), NOTHING),
    ("steward.grant", Tuple(&[RATE_TOKEN, Unsigned]), Bool),
    ("heat.get", Tuple(&[GROUP]), List(&Tuple(&[SEGMENT_ID, F64]))),
    ("mark.rows", Tuple(&[SUBJECT, Unsigned, Optional(&KEY)]), Tuple(&[MARKS, Optional(&KEY)])),
    ("mark.pins", Tuple(&[SUBJECT]), MARKS),
    ("mark.uploads", NOTHING, List(&UID)),
];

const SHARD: Schema = Unsigned;
const DURATION: Schema = Struct(&[("secs", Unsigned), ("nanos", Unsigned)]);

// A node's report.

const REPORT: Schema = Struct(&[
    ("disk", UID),
    ("pool", Optional(&UID)),
    ("epoch", EPOCH),
    ("used_bytes", Unsigned),
    ("free_bytes", Unsigned),
    ("cores", Unsigned),
    ("caught_up", List(&Tuple(&[SHARD, EPOCH]))),
    ("groups", List(&GROUP_REPORT)),
    ("starved", List(&GROUP)),
    ("read_bytes", List(&Tuple(&[GROUP, Unsigned]))),
    ("usage", USAGE),
]);
const USAGE: Schema = Struct(&[
    ("uptime", DURATION),
    ("cpu", DURATION),
    ("users_disk", DURATION),
    ("users_bytes", Unsigned),
    ("upkeep_cpu", DURATION),
    ("upkeep_disk", DURATION),
]);
const GROUP_REPORT: Schema = Struct(&[
    ("group", GROUP),
    ("epoch", EPOCH),
    ("oldest_staged", Optional(&TIME)),
    ("spreads", List(&COPYSET)),
    ("awaited", List(&NODE)),
    ("fills_a_stripe", Bool),
    ("backlog", BACKLOG),
    ("oldest_verified", Optional(&TIME)),
    ("waste", WASTE),
    ("busy", Bool),
    ("trouble", Optional(&Text)),
]);
const HOLDERS: Schema = List(&Optional(&NODE));
const COPYSET: Schema = Struct(&[
    ("staged", Bool),
    ("data", HOLDERS),
    ("parity", HOLDERS),
    ("damaged", List(&NODE)),
    ("count", Unsigned),
    ("bytes", Unsigned),
]);
const BACKLOG: Schema = Struct(&[
    ("counts", Tuple(&[Unsigned, Unsigned, Unsigned, Unsigned])),
    ("bytes", Unsigned),
    ("due", Optional(&Due)),
]);
const WASTE: Schema = Struct(&[("saving", Unsigned), ("dead", Unsigned)]);

// The operator's orders.

const DIRECTIVES: Schema = Struct(&[
    ("encode", Map(&GROUP, &TIME)),
    ("upkeep", Map(&GROUP, &MAINTENANCE)),
    ("shifts", Map(&GROUP, &SHIFT)),
    ("policy", REPAIR_POLICY),
    ("hurried", Optional(&TIME)),
    ("loads", Map(&NODE, &UTILIZATION)),
    ("wanted", Map(&SEGMENT_ID, &Unsigned)),
    ("buffer_bytes", Unsigned),
]);
const MAINTENANCE: Schema =
    Struct(&[("rate", Unsigned), ("quiet", Bool), ("crowded", Bool), ("scrub", Optional(&TIME)), ("compact", Bool)]);
const SHIFT: Schema =
    Struct(&[("data", HOLDERS), ("parity", HOLDERS), ("keep", Unsigned), ("moves", Map(&NODE, &NODE)), ("due", Due)]);
const REPAIR_POLICY: Schema = Struct(&[
    ("threshold", Byte),
    ("max_deferral", DURATION),
    ("max_rate", Unsigned),
    ("scrub_interval", DURATION),
    ("abandon_after", DURATION),
]);
const UTILIZATION: Schema = Struct(&[("cpu", F32), ("disk", F32)]);

// Datasets.

const ENSURE_DATASET: Schema = Struct(&[
    ("name", Text),
    ("settings", Text),
    ("read_write", KEY_PAIR),
    ("read_only", KEY_PAIR),
    ("rotation", Optional(&Tuple(&[Tuple(&[KEY_PAIR, KEY_PAIR]), DURATION]))),
]);
const DATASET_USAGE: Schema = Struct(&[("objects", Unsigned), ("bytes", Unsigned)]);
const PURGE: Schema = Enum(&[("Done", &[]), ("Remaining", &[Unsigned])]);

// Jobs, as the operator sees them.

const PATH: Schema = Struct(&[("bucket", Text), ("prefix", Text)]);
const MODE: Schema = Enum(&[("DataAware", &[]), ("FixBeforeJob", &[]), ("FixInMap", &[])]);
const JOB_CONFIG: Schema = Struct(&[
    ("mode", MODE),
    ("max_wait", DURATION),
    ("stealing", Bool),
    ("max_bad_objects", Unsigned),
    ("resumes", Unsigned),
    ("bandwidth", F64),
    ("repair_rate", F64),
]);
const ADVANCE: Schema =
    Struct(&[("job", UID), ("input", PATH), ("output", PATH), ("format", FORMAT), ("terms", JOB_CONFIG)]);
const STAGE: Schema =
    Enum(&[("Planning", &[]), ("Running", &[]), ("Publishing", &[]), ("Complete", &[]), ("Stopped", &[])]);
const HEALTH: Schema = Struct(&[
    ("damaged", Unsigned),
    ("wanted", List(&SEGMENT_ID)),
    ("lost", List(&BAD_OBJECT)),
    ("queued", Unsigned),
    ("backlog", DURATION),
]);
const PROGRESS: Schema = Struct(&[
    ("stage", STAGE),
    ("blocks", Unsigned),
    ("homes", Map(&NODE, &TOTALS)),
    ("done", TOTALS),
    ("stolen", TOTALS),
    ("local_bytes", Unsigned),
    ("health", HEALTH),
    ("bad_objects", List(&BAD_OBJECT)),
    ("failures", Unsigned),
    ("last_failure", Optional(&Text)),
]);

// Jobs, as their workers see them.

const BRIEFING: Schema = Struct(&[("bucket", Text), ("format", FORMAT), ("header", Optional(&Bytes))]);
const RUN: Schema = Struct(&[("id", UID), ("node", NODE), ("resumes", Unsigned), ("splits", List(&Unsigned))]);
const REJECTION: Schema = Struct(&[("split", Unsigned), ("slice", Unsigned), ("cause", Text)]);
const ASK: Schema = Enum(&[
    ("Claim", &[List(&NODE)]),
    ("Renew", &[]),
    ("Commit", &[OUTPUT, Unsigned]),
    ("Abandon", &[Optional(&Text)]),
    ("Reject", &[REJECTION]),
    ("Damaged", &[Unsigned, SEGMENT_ID, Bool]),
]);
const COORDINATE: Schema = Tuple(&[RUN, ASK]);
const GRANT: Schema =
    Struct(&[("split", Unsigned), ("until", Optional(&Tuple(&[SEGMENT_ID, Unsigned]))), ("decode", Bool)]);
const ANSWER: Schema = Enum(&[
    ("Split", &[GRANT]),
    ("Wait", &[]),
    ("Done", &[]),
    ("Lost", &[]),
    ("Returned", &[Unsigned]),
    ("Decode", &[]),
]);
const CURSOR: Schema = Struct(&[("slice", Unsigned), ("taken", Unsigned)]);
const READ_SPLIT: Schema = Struct(&[("grant", GRANT), ("cursor", CURSOR), ("beside", NODE)]);
const OPENING: Schema =
    Struct(&[("split", Unsigned), ("slice", Unsigned), ("key", Text), ("range", RANGE), ("starts", List(&Unsigned))]);
const PIECE: Schema = Struct(&[("opens", Optional(&OPENING)), ("len", Unsigned)]);
const READING: Schema =
    Enum(&[("Bytes", &[List(&PIECE), Optional(&CURSOR), Unsigned]), ("Blocked", &[SEGMENT_ID, Text])]);
const WRITE_OUTPUT: Schema = Struct(&[("run", UID), ("block", Unsigned)]);
const DEMAND: Schema = Struct(&[("job", UID), ("extent", EXTENT), ("until", Unsigned)]);

// The metadata.

const ROW: Schema = Struct(&[("version", UID), ("value", Bytes)]);
const ROWS: Schema = List(&Tuple(&[KEY, ROW]));
const SPAN: Schema = Struct(&[("start", KEY), ("end", KEY)]);
const SCAN: Schema = Struct(&[("shards", List(&SHARD)), ("span", SPAN), ("limit", Unsigned)]);
const PAGE: Schema = Struct(&[("rows", ROWS), ("more", Bool)]);
const TXN_ID: Schema = Struct(&[("started", TIME), ("uid", UID)]);
const CHECK: Schema = Struct(&[("key", KEY), ("version", Optional(&UID))]);
const WRITE: Schema = Enum(&[("Put", &[KEY, Bytes]), ("Delete", &[KEY]), ("Add", &[KEY, TOTALS])]);
const TXN: Schema = Struct(&[("checks", List(&CHECK)), ("writes", List(&WRITE))]);
const OUTCOME: Schema = Enum(&[("Committed", &[UID]), ("Refused", &[Unsigned, Optional(&ROW)])]);
const SETTLE: Schema = Struct(&[("shard", SHARD), ("term", TERM)]);
const REPLICA_STATE: Schema = Struct(&[("position", POSITION), ("whole", Bool)]);
const BATCH: Schema = Struct(&[("position", POSITION), ("changes", List(&Tuple(&[KEY, Optional(&ROW)])))]);
const STEP: Schema = Enum(&[("Apply", &[BATCH]), ("Rows", &[ROWS]), ("Finish", &[BATCH]), ("Confirm", &[])]);
const REPLICATE: Schema = Struct(&[("shard", SHARD), ("term", TERM), ("number", Unsigned), ("step", STEP)]);

// Segments, and the work on them.

const MEASURE: Schema = Struct(&[("sound", SEAL), ("capacity", Unsigned)]);
const PURPOSE: Schema = Enum(&[("Users", &[]), ("Upkeep", &[])]);
const LOCATION: Schema = Enum(&[("Staged", &[STAGED]), ("Striped", &[STRIPE, Unsigned])]);
const RATE_TOKEN: Schema = Struct(&[("steward", NODE), ("group", GROUP), ("due", Due)]);
const PACK: Schema = Struct(&[("container", SEGMENT_ID), ("contents", List(&EXTENT)), ("ticket", RATE_TOKEN)]);
const INSPECT: Schema = Struct(&[
    ("segments", List(&Tuple(&[SEGMENT_ID, Optional(&SEAL)]))),
    ("deep", Bool),
    ("ticket", Optional(&RATE_TOKEN)),
]);
const SUBJECT: Schema = Tuple(&[GROUP, Optional(&List(&UID))]);
const MARKS: Schema = Map(&UID, &Tuple(&[Unsigned, List(&RANGE)]));
