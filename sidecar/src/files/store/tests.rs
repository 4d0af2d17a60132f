use std::path::Path;

use ebb_core::id::{GroupId, Uid};

use crate::files::Verifier;

use super::*;
use crate::host::Folder;

fn open(dir: &Path) -> Arc<Files> {
    Arc::new(Files::open(Arc::new(Folder::occupy(dir).unwrap())).unwrap())
}

const SEGMENT: SegmentId = SegmentId { group: GroupId(0), uid: Uid([1; 16]) };
const PAGE: u64 = PAYLOAD_BYTES as u64;
const SIZE: Sizes = Sizes { node_bytes: 1 << 20, block_bytes: 1 << 10, segment_bytes: 1 << 10 };

async fn with_one_page(dir: &Path) -> (Arc<Files>, Locked) {
    let files = open(dir);
    let mut file = files.lock(SEGMENT).await;
    file.create(5, SIZE).unwrap();
    file.append(0, b"first", SIZE, OpenMode::Write).unwrap();
    (files, file)
}

#[tokio::test]
async fn a_fence_a_restart_or_a_wrong_offset_ends_appends() {
    let dirs = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let (_, mut fenced) = with_one_page(dirs[0].path()).await;
    assert_eq!(fenced.fence(Verify::AllPages).unwrap().unwrap().sound.len, PAGE);
    with_one_page(dirs[1].path()).await;
    let restarted = open(dirs[1].path()).lock(SEGMENT).await;
    let (_, mut repeated) = with_one_page(dirs[2].path()).await;
    assert!(repeated.append(0, b"again", SIZE, OpenMode::Write).is_err());
    for mut file in [fenced, restarted, repeated] {
        assert!(file.append(PAGE, b"late", SIZE, OpenMode::Write).is_err());
        assert_eq!(file.files.read(Extent { segment: SEGMENT, offset: 0, len: 5 }).unwrap(), "first");
    }
}

#[tokio::test]
async fn a_torn_tail_is_measured_off_and_never_read() {
    let dir = tempfile::tempdir().unwrap();
    let (files, mut file) = with_one_page(dir.path()).await;
    let before = file.files.read(Extent { segment: SEGMENT, offset: 0, len: PAGE }).unwrap();
    file.append(PAGE, b"second", SIZE, OpenMode::Write).unwrap();
    files.file(SEGMENT, OpenMode::Write).unwrap().write(2 * PAGE_BYTES as u64, b"x").unwrap();
    let sound = Seal { len: PAGE, crc: crc_fast::crc32_iscsi(&before) };
    assert_eq!(file.fence(Verify::AllPages), Ok(Some(Measure { sound, capacity: 2 * PAGE })));
    assert!(matches!(files.read(Extent { segment: SEGMENT, offset: PAGE, len: 6 }), Err(Error::Damaged(_))));
}

#[tokio::test]
async fn a_file_of_a_later_format_is_incompatible_and_not_damaged() {
    let dir = tempfile::tempdir().unwrap();
    let (files, mut file) = with_one_page(dir.path()).await;
    let mut later = page::header(SEGMENT);
    later[8] = 2;
    let sum = crc_fast::crc32_iscsi(&later[..PAYLOAD_BYTES]);
    later[PAYLOAD_BYTES..].copy_from_slice(&sum.to_le_bytes());
    later.extend([7; PAGE_BYTES]);
    files.file(SEGMENT, OpenMode::Write).unwrap().write(0, &later).unwrap();
    assert!(matches!(files.read(Extent { segment: SEGMENT, offset: 0, len: 5 }), Err(Error::Incompatible(_))));
    assert!(matches!(file.fence(Verify::AllPages), Err(Error::Incompatible(_))));
    let verifier = Verifier::open(files.file(SEGMENT, OpenMode::Read), SEGMENT, Seal::default());
    assert!(matches!(verifier, Err(Error::Incompatible(_))));
}

#[tokio::test]
async fn a_quarantined_file_outlives_a_restart_and_a_fence_brings_it_back() {
    let dir = tempfile::tempdir().unwrap();
    let (files, mut file) = with_one_page(dir.path()).await;
    file.quarantine(Timestamp(1)).unwrap();
    assert_eq!(files.used_bytes(), 0);
    drop((files, file));

    let files = open(dir.path());
    assert_eq!(files.quarantined_bytes(), 2 * PAGE_BYTES as u64);
    assert_eq!(files.free_bytes(SIZE.node_bytes), Ok(SIZE.node_bytes));
    assert_eq!(files.lock(SEGMENT).await.fence(Verify::AllPages).unwrap().unwrap().sound.len, PAGE);
    assert_eq!(files.used_bytes(), 2 * PAGE_BYTES as u64);
    assert_eq!(files.quarantined_bytes(), 0);
}

#[tokio::test]
async fn a_draft_takes_the_room_of_a_quarantined_file_but_one_that_cannot_fit_leaves_it() {
    let dir = tempfile::tempdir().unwrap();
    let (files, mut file) = with_one_page(dir.path()).await;
    file.append(PAGE, &vec![0; 600 << 10], SIZE, OpenMode::Write).unwrap();
    file.quarantine(Timestamp(1)).unwrap();
    let other = SegmentId { uid: Uid([2; 16]), ..SEGMENT };
    let draft = async |len| files.lock(other).await.draft(len, SIZE, Sizes::last_reserve).map(drop);

    assert_eq!(draft(100 << 10).await, Ok(()));
    assert!(matches!(draft(2 << 20).await, Err(Error::Full(_))));
    assert_eq!(files.list_quarantined(), [SEGMENT]);
    assert_eq!(draft(600 << 10).await, Ok(()));
    assert_eq!(std::fs::read_dir(dir.path().join("quarantine")).unwrap().count(), 0);
}

#[tokio::test]
async fn appends_leave_a_reserve_and_a_deletion_returns_the_space() {
    let dir = tempfile::tempdir().unwrap();
    let (files, mut file) = with_one_page(dir.path()).await;
    assert!(matches!(file.append(PAGE, &vec![0; 990 << 10], SIZE, OpenMode::Write), Err(Error::Full(_))));
    assert_eq!(files.used_bytes(), 2 * PAGE_BYTES as u64);
    file.delete().unwrap();
    assert_eq!((files.free_bytes(1 << 20), files.list().unwrap().count()), (Ok(1 << 20), 0));
}
