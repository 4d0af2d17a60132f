//! Turns a stream of bytes into durable blocks, in bounded memory.
//!
//! A writer holds [`FREE_BYTES`] of its own. For more it needs a [`Reservation`], which a block returns once
//! it is written and hashed. A block ends early if its reservation cannot grow.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::extent::Extent;
use ebb_core::format::Version;
use ebb_core::object::{Algorithm, Content, MAX_EXTENTS, Refusal};
use ebb_core::records::{Cutter, Placer, Pushed};
use ebb_protocol::transport::request_id;
use ebb_runtime::{spawn, spawn_blocking};
use tokio::task::JoinHandle;

use super::buffers::{Buffers, Reservation};
use super::digest::Digests;
use super::{Objects, Result};
use crate::blocks::Blocks;
use crate::pins::Pin;

/// A block of up to this size needs no reservation, and is hashed without a blocking task.
const FREE_BYTES: usize = 64 << 10;
const BLOCKS_IN_FLIGHT: usize = 3;
/// A block that is encoded as it arrives has several extents. Such blocks may take this many of a row's, which leaves
/// enough for the others even if they all end early.
const MAX_ENCODED_EXTENTS: u64 = MAX_EXTENTS as u64 / 4;

/// Durable bytes, which are kept from compaction until a row names them or this is dropped.
pub(crate) struct Written {
    pub content: Content,
    pub pin: Arc<Pin>,
    /// All bytes of an object that is to lie in its own row. They are not durable yet, and `content` has no extents.
    pub tiny: Option<Bytes>,
}

/// Dropping a writer abandons what it wrote: no row names those blocks.
pub(crate) struct Writer {
    blocks: Arc<Blocks>,
    buffers: Arc<Buffers>,
    pin: Arc<Pin>,
    placer: Placer,
    /// Decides which node takes the first placement unit.
    seed: u64,
    /// The placement unit that `block` belongs to.
    placement_unit: u64,
    block_bytes: usize,
    /// How many bytes will come in all, if that is known.
    expected: Option<u64>,
    size: u64,
    /// A body of up to this size is written to no block.
    tiny_bytes: u64,
    /// The block that is being filled.
    block: Vec<u8>,
    /// Finds the records in `block`. It is `None` if blocks are not to be encoded as they arrive.
    cutter: Option<Cutter>,
    reservation: Option<Reservation>,
    /// The digests of all ended blocks, unless they are away in `hashing`.
    digests: Digests,
    hashing: Option<JoinHandle<Digests>>,
    writing: VecDeque<JoinHandle<Result<Vec<Extent>, crate::Error>>>,
    extents: Vec<Extent>,
    /// The length of all `extents`.
    written_bytes: u64,
    /// How many data pieces a stripe has.
    stripe_width: u64,
}

impl Objects {
    /// A writer for a whole object, which [`Self::put`] is to commit.
    pub fn object_writer(&self, placer: Placer) -> Writer {
        let allowed_bytes = self.directives.get().tiny_object_bytes.filter(|_| self.peers.map().version >= Version::V2);
        // Declared records need an index, which may not fit into the row.
        let tiny_bytes = allowed_bytes.filter(|_| !placer.has_declared_starts()).unwrap_or(0);
        Writer { tiny_bytes, ..self.writer(rand::random(), placer) }
    }

    /// A writer for a part, whose first placement unit goes to a node that `seed` decides.
    pub fn writer(&self, seed: u32, placer: Placer) -> Writer {
        Writer {
            blocks: self.blocks.clone(),
            buffers: self.buffers.clone(),
            pin: Arc::new(Pin::for_writing(&self.pins)),
            seed: seed.into(),
            placement_unit: placer.placement_unit(),
            placer,
            block_bytes: self.block_bytes() as usize,
            expected: None,
            size: 0,
            tiny_bytes: 0,
            block: Vec::new(),
            cutter: None,
            reservation: None,
            digests: Digests::default(),
            hashing: None,
            writing: VecDeque::new(),
            extents: Vec::new(),
            written_bytes: 0,
            stripe_width: self.peers.map().redundancy.data as u64,
        }
    }

    pub(crate) fn block_bytes(&self) -> u64 {
        self.peers.map().sizes.block_bytes.max(1)
    }
}

impl Writer {
    /// Says how many bytes will come, so that no more is reserved, and which checksum to compute.
    pub(crate) fn expecting(self, size: u64, algorithm: Option<Algorithm>) -> Result<Self> {
        let blocks = size.div_ceil(self.block_bytes as u64);
        if blocks > MAX_EXTENTS as u64 {
            return Err(Refusal::TooManyBlocks.into());
        }
        let may_encode = size > 0 && blocks * (self.stripe_width + 1) <= MAX_ENCODED_EXTENTS;
        let cutter = may_encode.then(|| self.placer.cutter(0));
        Ok(Self { expected: Some(size), cutter, digests: Digests::new(algorithm), ..self })
    }

    pub async fn push(&mut self, mut bytes: Bytes) -> Result<()> {
        while !bytes.is_empty() {
            let full = self.full_block_bytes(bytes.len());
            let Some(room) = self.make_room(bytes.len(), full).await? else {
                self.flush().await?;
                continue;
            };
            let Pushed { taken, bytes_past_unit } = self.placer.push(&bytes[..bytes.len().min(room)]);
            let piece = bytes.split_to(taken);
            self.block.extend_from_slice(&piece);
            self.size += piece.len() as u64;
            if let Some(bytes_past_unit) = bytes_past_unit {
                self.end_placement_unit(bytes_past_unit as usize).await?;
            }
            if self.block.len() >= full && self.size > self.tiny_bytes {
                self.flush().await?;
            }
        }
        self.yield_if_slow().await
    }

    /// The size at which the present block is full, given that `at_hand` bytes wait to be added. The last block of a
    /// body of known length is shorter than the others.
    fn full_block_bytes(&self, at_hand: usize) -> usize {
        let Some(expected) = self.expected else { return self.block_bytes };
        let coming = expected.saturating_sub(self.size).max(at_hand as u64);
        coming.saturating_add(self.block.len() as u64).min(self.block_bytes as u64) as usize
    }

    /// Ends the block where the placement unit has ended. Its last `bytes_past_unit` bytes begin the next block.
    async fn end_placement_unit(&mut self, bytes_past_unit: usize) -> Result<()> {
        let next_block = self.block.split_off(self.block.len().saturating_sub(bytes_past_unit));
        self.flush().await?;
        self.block = next_block;
        self.renew_cutter();
        self.placement_unit = self.placer.placement_unit();
        Ok(())
    }

    /// Gives the cutter of the block that has ended, and makes one for the present block.
    fn renew_cutter(&mut self) -> Option<Cutter> {
        let ended = self.cutter.take()?;
        self.cutter = Some(self.placer.cutter(self.block.len()));
        Some(ended)
    }

    /// Reserves memory for `len` more bytes, and says how many the block can take before it has `full_bytes`. It gives
    /// `None` if no memory is to be had, so that the block must end early.
    async fn make_room(&mut self, len: usize, full_bytes: usize) -> Result<Option<usize>> {
        let filled = self.block.len();
        if self.reservation.is_none() && filled + len > FREE_BYTES {
            self.reservation = Some(self.buffers.reserve(full_bytes).await?);
        }
        let Some(held) = &mut self.reservation else { return Ok(Some(full_bytes - filled)) };
        if held.bytes() <= filled && !held.grow(full_bytes) {
            return Ok(None);
        }
        self.block.reserve_exact(held.bytes().saturating_sub(filled));
        let room = held.bytes().min(full_bytes).saturating_sub(filled);
        if room > 0 { Ok(Some(room)) } else { Ok(None) }
    }

    /// Ends the block early if a slow source is keeping memory from others.
    pub(crate) async fn yield_if_slow(&mut self) -> Result<()> {
        if self.reservation.as_ref().is_some_and(Reservation::is_in_the_way) { self.flush().await } else { Ok(()) }
    }

    /// Returns once every byte is durable.
    pub async fn finish(mut self) -> Result<Written> {
        let tiny = self.take_if_tiny();
        self.flush().await?;
        self.await_writes(0).await?;
        let (etag, checksum) = self.take_digests().await?.finish();
        let (record_index, _) = self.placer.finish();
        let record_index = Some(Box::new(record_index));
        let content = Content { size: self.size, etag, checksum, extents: self.extents, record_index };
        Ok(Written { content, pin: self.pin, tiny })
    }

    /// Hashes and gives the whole body, if it is tiny.
    fn take_if_tiny(&mut self) -> Option<Bytes> {
        let is_whole_body = self.block.len() as u64 == self.size;
        if !is_whole_body || !(1..=self.tiny_bytes).contains(&self.size) {
            return None;
        }
        self.digests.update(&self.block);
        Some(mem::take(&mut self.block).into())
    }

    /// Ends the block, and starts to write and to hash it.
    async fn flush(&mut self) -> Result<()> {
        if self.block.is_empty() {
            return Ok(());
        }
        let index = self.extents.len() + self.writing.len();
        if index >= MAX_EXTENTS {
            return Err(Refusal::TooManyBlocks.into());
        }
        let block = Bytes::from(mem::take(&mut self.block));
        // The memory is returned when both the write and the hashing have let go of the reservation.
        let reservation = Arc::new(self.reservation.take());
        self.start_write(block.clone(), reservation.clone());
        self.start_hashing(block, reservation).await?;
        self.await_writes(BLOCKS_IN_FLIGHT - 1).await
    }

    fn start_write(&mut self, block: Bytes, reservation: Arc<Option<Reservation>>) {
        let blocks = self.blocks.clone();
        let hint = self.seed + self.placement_unit;
        let pin = self.pin.clone();
        let cutter = self.renew_cutter();
        let write = async move {
            let _held = reservation;
            let encoded = match cutter {
                Some(cutter) => blocks.try_encode(hint, &block, cutter).await,
                None => None,
            };
            let extents = match encoded {
                Some(extents) => extents,
                None => vec![blocks.write(hint, block).await?],
            };
            pin.add(extents.iter().copied());
            Ok(extents)
        };
        self.writing.push_back(spawn(request_id::within(request_id::current(), write)));
    }

    /// Waits until the earlier blocks are hashed, and then starts on `block`.
    async fn start_hashing(&mut self, block: Bytes, reservation: Arc<Option<Reservation>>) -> Result<()> {
        let mut digests = self.take_digests().await?;
        if block.len() <= FREE_BYTES {
            digests.update(&block);
            self.digests = digests;
            drop(reservation);
        } else {
            self.hashing = Some(spawn_blocking(move || {
                let _held = reservation;
                digests.update(&block);
                digests
            }));
        }
        Ok(())
    }

    async fn take_digests(&mut self) -> Result<Digests> {
        match self.hashing.take() {
            Some(hashing) => Ok(hashing.await?),
            None => Ok(mem::take(&mut self.digests)),
        }
    }

    async fn await_writes(&mut self, left_in_flight: usize) -> Result<()> {
        while self.writing.len() > left_in_flight
            && let Some(write) = self.writing.pop_front()
        {
            self.add_block(write.await??);
        }
        Ok(())
    }

    /// Notes the `extents` of the next block. Jobs are to cut it where they meet, since each lies on another node.
    fn add_block(&mut self, extents: Vec<Extent>) {
        for (index, extent) in extents.into_iter().enumerate() {
            if index > 0 {
                self.placer.add_boundary(self.written_bytes);
            }
            self.written_bytes += extent.len;
            self.extents.push(extent);
        }
    }
}
