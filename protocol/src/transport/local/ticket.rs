//! What a worker shows on the local path in place of its certificate.

use std::fmt;

use ebb_core::id::Uid;
use minicbor::{Decode, Encode};
use ring::hmac;

const JOB_BYTES: usize = 16;
pub(super) const TICKET_BYTES: usize = JOB_BYTES + 32;

/// A job's id, and a node's HMAC of it.
#[derive(Clone, Copy, Encode, Decode)]
pub struct Ticket(#[cbor(n(0), with = "minicbor::bytes")] pub(super) [u8; TICKET_BYTES]);

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Ticket")
    }
}

/// A node makes its key when it starts and never stores it, so no other process accepts its tickets.
pub struct TicketKey(hmac::Key);

impl TicketKey {
    pub fn generate() -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()))
    }

    pub fn issue(&self, job: Uid) -> Ticket {
        let mut bytes = [0; TICKET_BYTES];
        bytes[..JOB_BYTES].copy_from_slice(&job.0);
        bytes[JOB_BYTES..].copy_from_slice(hmac::sign(&self.0, &job.0).as_ref());
        Ticket(bytes)
    }

    /// The job that `ticket` was issued for, if it was issued with this key.
    pub(super) fn job_of(&self, ticket: &Ticket) -> Option<Uid> {
        let (job, signature) = ticket.0.split_first_chunk::<JOB_BYTES>()?;
        hmac::verify(&self.0, job, signature).ok()?;
        Some(Uid(*job))
    }
}
