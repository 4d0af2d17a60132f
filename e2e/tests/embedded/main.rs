//! Tests on the embedded pool, with real processes and real files.

mod admission;
mod clients;
mod commands;
mod drivers;
mod faults;
mod jobs;
mod power;
mod records;
mod release;
mod repair;
mod s3;
mod space;
mod story;
