//! Tests on the embedded pool, with real processes and real files.

mod access;
mod admission;
mod clients;
mod commands;
mod drivers;
mod faults;
mod fixtures;
mod jobs;
mod limits;
mod operations;
mod past;
mod power;
mod records;
mod release;
mod repair;
mod s3;
mod sleepers;
mod space;
mod story;
mod upgrade;
