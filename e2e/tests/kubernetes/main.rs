//! Tests on real Kubernetes. They share one cluster, so they run one at a time.

mod access;
mod argo_cd;
mod jobs;
mod operator;
mod platforms;
mod power;
mod repair;
mod story;
mod tenants;
mod upgrade;
