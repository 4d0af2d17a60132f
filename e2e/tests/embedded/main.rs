//! Tests on the embedded pool, with real processes and real files.

mod admission;
mod commands;
mod drivers;
mod faults;
mod jobs;
mod power;
mod records;
mod repair;
mod s3;
mod space;
mod story;
