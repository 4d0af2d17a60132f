//! Tests on real Kubernetes. They share one cluster, so they run one at a time.

mod jobs;
mod operator;
mod platforms;
mod power;
mod repair;
mod story;
mod upgrade;
