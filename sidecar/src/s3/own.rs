//! Ebb's own requests on the S3 port. They are signed like any other, and answered in JSON.

use ebb_core::fsck;
use ebb_core::object::Need;
use ebb_core::pool::Whereabouts;
use http::{Extensions, HeaderMap, Method, Uri};
use s3s::route::S3Route;
use s3s::{Body, S3Request, S3Response, S3Result, s3_error};

use super::auth::Authenticator;
use super::query::parameters;
use crate::objects::Objects;

pub(super) struct OwnRequests {
    pub authenticator: Authenticator,
    pub objects: Objects,
}

#[async_trait::async_trait]
impl S3Route for OwnRequests {
    fn is_match(&self, method: &Method, uri: &Uri, _: &HeaderMap, _: &mut Extensions) -> bool {
        let query = match *method {
            Method::GET => Whereabouts::QUERY,
            Method::PUT => fsck::QUERY,
            _ => return false,
        };
        parameters(uri).any(|parameter| parameter.name == query)
    }

    async fn call(&self, request: S3Request<Body>) -> S3Result<S3Response<Body>> {
        let credentials =
            request.credentials.as_ref().ok_or_else(|| s3_error!(AccessDenied, "requests must be signed"))?;
        let scope = self.authenticator.key(&credentials.access_key).await?.scope;
        if request.method == Method::PUT {
            return Ok(S3Response::new(super::fsck::step(&self.objects, &scope, request).await?.into()));
        }
        let path = percent_encoding::percent_decode_str(request.uri.path()).decode_utf8_lossy();
        let (bucket, key) =
            path.trim_start_matches('/').split_once('/').ok_or_else(|| s3_error!(InvalidRequest, "name an object"))?;
        if !scope.allows(Need::Read, bucket) {
            return Err(s3_error!(AccessDenied, "this key does not open {bucket}"));
        }
        let found = super::locate::whereabouts(&self.objects, &scope, bucket, key).await?;
        Ok(S3Response::new(serde_json::to_string(&found).expect("it is plain data").into()))
    }
}
