//! The framing of tar archives, whose records are WebDataset samples.
//!
//! A member of an archive is a header block followed by its data, padded to whole blocks. *Extensions* may come before
//! the header, with a name or a size that does not fit in it.

use std::ops::Range;

use minicbor::{Decode, Encode};
use xxhash_rust::xxh3::xxh3_64;

use super::scanner::FrameHead;

pub(super) const TAR_BLOCK: usize = 512;
/// The most that one PAX header or GNU long name may have.
const MAX_EXTENSION_BYTES: u64 = 64 << 10;

// The fields of a tar header.
const NAME: Range<usize> = 0..100;
const SIZE: Range<usize> = 124..136;
const CHECKSUM: Range<usize> = 148..156;
const TYPE_FLAG: usize = 156;
const MAGIC: Range<usize> = 257..263;
const NAME_PREFIX: Range<usize> = 345..500;

// The values of a header's type flag that matter here.
const PAX_HEADER: u8 = b'x';
const PAX_GLOBAL_HEADER: u8 = b'g';
const GNU_LONG_NAME: u8 = b'L';
const GNU_LONG_LINK: u8 = b'K';
const GNU_SPARSE: u8 = b'S';

/// Follows a tar archive block by block. Members whose names agree up to the first dot after the last
/// slash are one WebDataset sample, and so one record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Tar {
    /// The hash of the last member's sample.
    #[n(0)]
    sample: u64,
    /// How many blocks of the next member's extensions and header have been read.
    #[n(1)]
    blocks: u32,
    /// The extension that is being read.
    #[n(2)]
    extension: Option<Extension>,
    /// The hash of the next member's sample, if an extension has given its name.
    #[n(3)]
    next_sample: Option<u64>,
    /// The size of the next member, if an extension has given it.
    #[n(4)]
    next_size: Option<u64>,
}

/// A PAX header or a GNU long name.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
struct Extension {
    #[n(0)]
    type_flag: u8,
    /// The length that its text will have.
    #[n(1)]
    len: u32,
    /// The blocks of its text that have been read.
    #[n(2)]
    text: Vec<u8>,
}

impl Tar {
    pub(super) fn is_between_members(&self) -> bool {
        self.blocks == 0
    }

    /// Whether `block` only pads or ends an archive.
    pub(super) fn is_padding(&self, block: &[u8]) -> bool {
        self.is_between_members() && block.iter().all(|&byte| byte == 0)
    }

    /// Takes the next block that is not a member's data.
    pub(super) fn take(&mut self, block: &[u8; TAR_BLOCK]) -> Result<FrameHead, &'static str> {
        if self.is_padding(block) {
            return Ok(FrameHead::default());
        }
        self.blocks = self.blocks.saturating_add(1);
        if let Some(extension) = self.extension.take() {
            self.continue_extension(extension, block)?;
            return Ok(FrameHead::default());
        }

        let stated_size = checked_size(block).ok_or("this is not a tar header")?;
        match block[TYPE_FLAG] {
            type_flag @ (PAX_HEADER | PAX_GLOBAL_HEADER | GNU_LONG_NAME | GNU_LONG_LINK) => {
                self.begin_extension(type_flag, stated_size)?;
                Ok(FrameHead::default())
            }
            GNU_SPARSE => Err("sparse tar members are not supported"),
            // Links, devices, directories and pipes have no data.
            b'1'..=b'6' => self.begin_member(block, 0),
            _ => self.begin_member(block, self.next_size.unwrap_or(stated_size)),
        }
    }

    /// Takes the `header` of a member with `size` bytes of data. A member of another sample begins a record.
    fn begin_member(&mut self, header: &[u8; TAR_BLOCK], size: u64) -> Result<FrameHead, &'static str> {
        let sample = self.next_sample.unwrap_or_else(|| sample_of(&path_of(header)));
        let header_bytes = u64::from(self.blocks) * TAR_BLOCK as u64;
        let boundary = if sample == self.sample { None } else { Some(header_bytes) };
        *self = Self { sample, ..Self::default() };
        let body_bytes = size.checked_next_multiple_of(TAR_BLOCK as u64).ok_or("a tar member is too long")?;
        Ok(FrameHead { body_bytes, boundary })
    }

    fn begin_extension(&mut self, type_flag: u8, len: u64) -> Result<(), &'static str> {
        if len > MAX_EXTENSION_BYTES {
            return Err("a tar extension has over 64 KiB");
        }
        if len > 0 {
            self.extension = Some(Extension { type_flag, len: len as u32, text: Vec::new() });
        }
        Ok(())
    }

    /// Adds `block` to `extension`. Once that is whole, notes what it says of the next member.
    fn continue_extension(&mut self, mut extension: Extension, block: &[u8]) -> Result<(), &'static str> {
        extension.text.extend_from_slice(block);
        let len = MAX_EXTENSION_BYTES.min(extension.len.into()) as usize;
        let Some(text) = extension.text.get(..len) else {
            self.extension = Some(extension);
            return Ok(());
        };
        match extension.type_flag {
            GNU_LONG_NAME => self.next_sample = Some(sample_of(terminated(text))),
            PAX_HEADER => self.read_pax_header(text)?,
            _ => {}
        }
        Ok(())
    }

    fn read_pax_header(&mut self, mut text: &[u8]) -> Result<(), &'static str> {
        while !text.is_empty() {
            let (field, rest) = pax_field(text).ok_or("a PAX header is malformed")?;
            if let Some(path) = field.strip_prefix(b"path=") {
                self.next_sample = Some(sample_of(path));
            }
            if let Some(size) = field.strip_prefix(b"size=").and_then(decimal) {
                self.next_size = Some(size);
            }
            text = rest;
        }
        Ok(())
    }
}

/// The size that `header` states, if its checksum is right. For the sum, the checksum's own field counts as spaces.
fn checked_size(header: &[u8; TAR_BLOCK]) -> Option<u64> {
    let summed = header.iter().enumerate().map(|(at, &byte)| if CHECKSUM.contains(&at) { b' ' } else { byte });
    if number(&header[CHECKSUM])? != summed.map(u64::from).sum::<u64>() {
        return None;
    }
    number(&header[SIZE])
}

fn path_of(header: &[u8; TAR_BLOCK]) -> Vec<u8> {
    let name = terminated(&header[NAME]);
    let prefix = if &header[MAGIC] == b"ustar\0" { terminated(&header[NAME_PREFIX]) } else { &[] };
    if prefix.is_empty() { name.to_vec() } else { [prefix, b"/", name].concat() }
}

/// Splits `LENGTH NAME=VALUE\n` off `text`. Returns `NAME=VALUE`, and the rest of the text.
fn pax_field(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let space = memchr::memchr(b' ', text)?;
    let len = usize::try_from(decimal(&text[..space])?).ok()?;
    let (field, rest) = text.split_at_checked(len)?;
    Some((field.get(space + 1..)?.strip_suffix(b"\n")?, rest))
}

fn decimal(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// `field` up to its first zero byte.
fn terminated(field: &[u8]) -> &[u8] {
    &field[..memchr::memchr(0, field).unwrap_or(field.len())]
}

/// The number in a header's `field`. It is in octal, or in base 256 after a byte of 128.
fn number(field: &[u8]) -> Option<u64> {
    match field {
        [0x80, digits @ ..] => {
            digits.iter().try_fold(0u64, |sum, &digit| Some(sum.checked_mul(256)? + u64::from(digit)))
        }
        _ => match str::from_utf8(terminated(field)).ok()?.trim() {
            "" => Some(0),
            digits => u64::from_str_radix(digits, 8).ok(),
        },
    }
}

/// The hash of `path` up to the first dot after its last slash.
fn sample_of(path: &[u8]) -> u64 {
    let name_start = memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1);
    let stem_end = memchr::memchr(b'.', &path[name_start..]).map_or(path.len(), |dot| name_start + dot);
    xxh3_64(&path[..stem_end])
}
