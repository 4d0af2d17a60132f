//! Tests on the embedded pool, with real processes and real files.

mod commands;
mod drivers;
mod faults;
mod jobs;
mod power;
mod repair;
mod s3;
mod space;
mod story;
