//! The schemas of release 0.1.0's stored records, and of the values in them. They are frozen: add nothing here.

use super::schema::Schema::{self, *};

/// The schema of the record with this [`NAME`](crate::format::Record::NAME), if release 0.1.0 had it.
pub(super) fn schema_of(name: &str) -> Option<&'static Schema> {
    Some(match name {
        "access key" => &ACCESS_KEY,
        "bad object" => &BAD_OBJECT,
        "bookmark" => &SCAN_STATE,
        "bucket" => &BUCKET,
        "bucket fence" => &NOTHING,
        "counter" => &TOTALS,
        "failure" => &FAILURE,
        "forward" => &RELOCATION,
        "job" => &JOB,
        "list of closing segments" => &CLOSING,
        "object" => &OBJECT,
        "output" => &OUTPUT,
        "output block" => &OUTPUT_BLOCK,
        "part" => &PART,
        "pending split" => &PENDING,
        "pool key" => &POOL_KEY,
        "read counts" => &READ_COUNTS,
        "receipt" => &RECEIPT,
        "record of the S3 endpoint" => &ENDPOINT_CONFIG,
        "retired row" => &RETIRED,
        "segment record" => &SEGMENT,
        "shard state" => &SHARD_STATE,
        "split" => &SPLIT,
        "stripe record" => &STRIPE,
        "upload" => &UPLOAD,
        _ => return None,
    })
}

// Values that many records and messages hold.

pub(super) const NOTHING: Schema = Tuple(&[]);
pub(super) const UID: Schema = Bytes16;
pub(super) const KEY: Schema = Bytes;
pub(super) const NODE: Schema = Unsigned;
pub(super) const GROUP: Schema = Unsigned;
pub(super) const EPOCH: Schema = Unsigned;
pub(super) const TIME: Schema = Unsigned;
pub(super) const RANGE: Schema = Struct(&[("start", Unsigned), ("end", Unsigned)]);
pub(super) const SEGMENT_ID: Schema = Struct(&[("group", GROUP), ("uid", UID)]);
pub(super) const EXTENT: Schema = Struct(&[("segment", SEGMENT_ID), ("offset", Unsigned), ("len", Unsigned)]);
pub(super) const TOTALS: Schema = Struct(&[("count", Signed), ("bytes", Signed)]);

// What the metadata and a node keep for themselves.

const RECEIPT: Schema = Struct(&[("refused", Optional(&Unsigned))]);
pub(super) const TERM: Schema = Struct(&[("since", EPOCH), ("boot", Unsigned), ("attempt", Unsigned)]);
pub(super) const POSITION: Schema = Struct(&[("count", Unsigned), ("batch", UID)]);
const SHARD_STATE: Schema =
    Struct(&[("term", TERM), ("number", Unsigned), ("position", POSITION), ("last", List(&KEY)), ("caught_up", EPOCH)]);
const READ_COUNTS: Schema = Struct(&[("at", TIME), ("counts", Map(&SEGMENT_ID, &F64))]);
pub(super) const ENDPOINT_CONFIG: Schema = Struct(&[
    ("domains", List(&Text)),
    ("webhdfs", Bool),
    ("requires_tls", Bool),
    ("certificate", Optional(&Tuple(&[Text, Text]))),
]);

// The catalogue.

pub(super) const SEAL: Schema = Struct(&[("len", Unsigned), ("crc", Unsigned)]);
pub(super) const STAGED: Schema = Struct(&[
    ("id", SEGMENT_ID),
    ("opened", TIME),
    ("seal", Optional(&SEAL)),
    ("copies", List(&NODE)),
    ("incoming", List(&NODE)),
    ("damaged", List(&Tuple(&[NODE, TIME]))),
    ("verified", TIME),
]);
const SEGMENT: Schema = Enum(&[("Staged", &[STAGED]), ("Striped", &[UID])]);
const PIECE: Schema = Struct(&[
    ("segment", SEGMENT_ID),
    ("seal", SEAL),
    ("holder", Optional(&NODE)),
    ("incoming", Optional(&NODE)),
    ("damaged", Optional(&TIME)),
]);
pub(super) const STRIPE: Schema =
    Struct(&[("id", UID), ("committed", Bool), ("verified", TIME), ("data", Unsigned), ("pieces", List(&PIECE))]);
const RELOCATION: Schema = Struct(&[
    ("container", SEGMENT_ID),
    ("base", Unsigned),
    ("kept", List(&Tuple(&[Unsigned, Unsigned]))),
    ("named", Unsigned),
]);
const CLOSING: Schema = Tuple(&[List(&UID)]);

// Where an object's records begin.

const RECORD_SHAPE: Schema = Enum(&[
    ("Lines", &[]),
    ("Csv", &[Byte, Bool]),
    ("FixedSize", &[Unsigned]),
    ("TfRecord", &[]),
    ("Tar", &[]),
    ("Offsets", &[]),
    ("Object", &[]),
]);
pub(super) const FORMAT: Schema = Struct(&[("shape", RECORD_SHAPE), ("decompress", Bool)]);
const QUOTING: Schema = Enum(&[("Ready", &[]), ("Bare", &[]), ("Quoted", &[])]);
const TAR: Schema = Struct(&[
    ("sample", Unsigned),
    ("blocks", Unsigned),
    ("extension", Optional(&Tuple(&[Byte, Unsigned, List(&Byte)]))),
    ("next_sample", Optional(&Unsigned)),
    ("next_size", Optional(&Unsigned)),
]);
const SCANNER: Schema = Enum(&[
    ("Start", &[FORMAT, Bytes]),
    ("Lines", &[]),
    ("Csv", &[Byte, QUOTING]),
    ("Fixed", &[Unsigned, Unsigned]),
    ("Framed", &[Optional(&TAR), Unsigned, Bytes]),
    ("Whole", &[]),
    ("Lost", &[]),
    ("Blank", &[Byte, QUOTING]),
]);
const RECORD_INDEX: Schema = Struct(&[
    ("format", FORMAT),
    ("start", SCANNER),
    ("end", SCANNER),
    ("offsets", List(&Unsigned)),
    ("starts", List(&Unsigned)),
]);
const SCAN_STATE: Schema = Struct(&[
    ("format", FORMAT),
    ("block", Unsigned),
    ("scanner", SCANNER),
    ("position", Unsigned),
    ("run", Unsigned),
    ("run_start", Unsigned),
    ("next_cut", Unsigned),
]);

// Buckets, keys and objects.

const BUCKET: Schema = Struct(&[
    ("id", UID),
    ("name", Text),
    ("created", TIME),
    ("settings", Optional(&Text)),
    ("keys", List(&Text)),
    ("lingering", List(&Tuple(&[Text, TIME]))),
    ("purging", Bool),
]);
pub(super) const KEY_PAIR: Schema = Struct(&[("id", Text), ("secret", Text)]);
const SCOPE: Schema = Enum(&[("Pool", &[]), ("Dataset", &[Text, Bool])]);
const ACCESS_KEY: Schema = Struct(&[("pair", KEY_PAIR), ("scope", SCOPE)]);
const POOL_KEY: Schema = Struct(&[("id", Text)]);
const ETAG: Schema = Struct(&[("md5", Bytes16), ("parts", Unsigned)]);
const ALGORITHM: Schema = Enum(&[("Crc32", &[]), ("Crc32c", &[]), ("Crc64Nvme", &[]), ("Sha1", &[]), ("Sha256", &[])]);
const CHECKSUM: Schema = Struct(&[("algorithm", ALGORITHM), ("digest", Bytes), ("parts", Unsigned)]);
const HEADERS: Schema = Struct(&[("fields", Map(&Text, &Text)), ("tags", Map(&Text, &Text))]);
const SERIES: Schema = Struct(&[("first", Unsigned), ("count", Unsigned), ("size", Unsigned)]);
const PARTS: Schema = Struct(&[("upload", UID), ("series", List(&SERIES))]);
const LAYOUT: Schema = Enum(&[("Inline", &[List(&EXTENT)]), ("Parts", &[PARTS])]);
const OBJECT: Schema = Struct(&[
    ("size", Unsigned),
    ("etag", ETAG),
    ("modified", TIME),
    ("checksum", Optional(&CHECKSUM)),
    ("headers", HEADERS),
    ("layout", LAYOUT),
    ("cuts", Optional(&RECORD_INDEX)),
]);
const CONTENT: Schema = Struct(&[
    ("size", Unsigned),
    ("etag", ETAG),
    ("checksum", Optional(&CHECKSUM)),
    ("extents", List(&EXTENT)),
    ("cuts", Optional(&RECORD_INDEX)),
]);
const UPLOAD: Schema = Struct(&[
    ("id", UID),
    ("started", TIME),
    ("headers", HEADERS),
    ("algorithm", Optional(&ALGORITHM)),
    ("full_checksum", Bool),
]);
const PART: Schema = Struct(&[("number", Unsigned), ("modified", TIME), ("content", CONTENT)]);
const RETIRED: Schema = Enum(&[("Parts", &[UID]), ("Bucket", &[UID]), ("Published", &[UID])]);

// Jobs.

const PLACE: Schema = Struct(&[("bucket", UID), ("name", Text), ("prefix", Text)]);
const WITHIN: Schema = Struct(&[("object", OBJECT), ("edge", Unsigned), ("shelved", Tuple(&[Unsigned, SCANNER]))]);
static PHASE: Schema = Enum(&[
    ("Planning", &[Optional(&Tuple(&[Text, Optional(&WITHIN)]))]),
    ("Running", &[]),
    ("Publishing", &[Optional(&Unsigned)]),
    ("Complete", &[]),
    ("Stopped", &[Nested(&PHASE)]),
]);
const JOB: Schema = Struct(&[
    ("input", PLACE),
    ("output", PLACE),
    ("format", FORMAT),
    ("header", Optional(&Bytes)),
    ("phase", Nested(&PHASE)),
    ("resumes", Unsigned),
    ("splits", Unsigned),
    ("blocks", Unsigned),
    ("homes", Map(&NODE, &TOTALS)),
]);
const SLICE: Schema =
    Struct(&[("key", Text), ("layout", LAYOUT), ("range", RANGE), ("starts", List(&Unsigned)), ("rejected", Bool)]);
const SPLIT: Schema = Struct(&[("slices", List(&SLICE))]);
const SHARE: Schema = Struct(&[("home", NODE), ("blocks", Unsigned), ("bytes", Unsigned)]);
const PENDING: Schema =
    Struct(&[("share", SHARE), ("start", Optional(&EXTENT)), ("copies", List(&NODE)), ("segments", List(&EXTENT))]);
pub(super) const BAD_OBJECT: Schema = Struct(&[("key", Text), ("cause", Text)]);
pub(super) const OUTPUT: Schema = Struct(&[("run", UID), ("blocks", Unsigned), ("size", Unsigned), ("md5", Bytes16)]);
const OUTPUT_BLOCK: Schema = Tuple(&[EXTENT]);
const FAILURE: Schema = Tuple(&[Text]);
