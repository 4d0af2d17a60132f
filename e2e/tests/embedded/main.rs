//! Tests on the embedded pool, with real processes and real files.

mod access;
mod admission;
mod capacity;
mod clients;
mod commands;
mod drivers;
mod faults;
mod files;
mod fixtures;
mod jobs;
mod limits;
mod metadata;
mod operations;
mod past;
mod power;
mod records;
mod release;
mod repair;
mod s3;
mod sickness;
mod sleepers;
mod small_disks;
mod space;
mod story;
mod upgrade;
