//! `PUT /…?ebb-fsck`: one step of `ebb fsck`, for the pool's key.

use ebb_core::fsck::{FORMAT, QUERY, Request};
use ebb_core::object::Scope;
use s3s::{Body, S3Request, S3Result, s3_error};

use crate::objects::Objects;

const MAX_REQUEST_BYTES: usize = 1 << 20;

pub(super) async fn step(objects: &Objects, scope: &Scope, mut request: S3Request<Body>) -> S3Result<String> {
    if *scope != Scope::Pool {
        return Err(s3_error!(AccessDenied, "{QUERY} takes the pool's key"));
    }
    let body = request
        .input
        .store_all_limited(MAX_REQUEST_BYTES)
        .await
        .map_err(|error| s3_error!(InvalidRequest, "{error}"))?;
    let step = serde_json::from_slice::<Request>(&body).ok().filter(|step| step.format == FORMAT);
    let step = step.ok_or_else(|| s3_error!(InvalidRequest, "this pool takes {QUERY} requests in format {FORMAT}"))?;
    Ok(serde_json::to_string(&objects.check(&step).await?).expect("it is plain data"))
}
