//! Ebb's errors as S3's codes.

use ebb_core::object::Refusal;
use http::StatusCode;
use s3s::{S3Error, S3ErrorCode as Code};

use crate::objects;

impl From<objects::Error> for S3Error {
    fn from(error: objects::Error) -> Self {
        let code = match &error {
            objects::Error::Refused(refusal) => code_of(refusal),
            objects::Error::Store(crate::Error::Full(_)) => Code::SlowDown,
            objects::Error::Store(error) if error.is_transient() => Code::ServiceUnavailable,
            objects::Error::Store(crate::Error::Invalid(_)) => Code::InvalidRequest,
            objects::Error::Store(_) => Code::InternalError,
        };
        if code.status_code().is_some_and(|status| status.is_server_error()) {
            tracing::warn!(%error, "an S3 request failed");
        }
        let mut answer = Self::with_message(code, error.to_string());
        if matches!(error, objects::Error::Refused(Refusal::QuotaExceeded { .. })) {
            answer.set_status_code(StatusCode::FORBIDDEN);
        }
        answer
    }
}

pub(super) fn refused(refusal: Refusal) -> S3Error {
    objects::Error::Refused(refusal).into()
}

fn code_of(refusal: &Refusal) -> Code {
    match refusal {
        Refusal::NoSuchBucket(_) => Code::NoSuchBucket,
        Refusal::BucketExists(_) => Code::BucketAlreadyOwnedByYou,
        Refusal::BucketNotEmpty(_) => Code::BucketNotEmpty,
        Refusal::BucketAttached(_) => Code::InvalidBucketState,
        Refusal::BucketPurging(_) => Code::OperationAborted,
        Refusal::BucketName(_) => Code::InvalidBucketName,
        Refusal::NoSuchKey => Code::NoSuchKey,
        Refusal::KeyLength => Code::KeyTooLongError,
        Refusal::HeadersTooLarge => Code::MetadataTooLarge,
        Refusal::PreconditionFailed => Code::PreconditionFailed,
        Refusal::NoSuchUpload => Code::NoSuchUpload,
        Refusal::InvalidPart(_) => Code::InvalidPart,
        Refusal::PartOrder => Code::InvalidPartOrder,
        Refusal::PartTooSmall(_) => Code::EntityTooSmall,
        Refusal::InvalidTags => Code::InvalidTag,
        Refusal::Mismatch(_) => Code::BadDigest,
        Refusal::ObjectTooLarge | Refusal::TooManyBlocks => Code::EntityTooLarge,
        // AWS has no quotas. This code and its status are Ceph's.
        Refusal::QuotaExceeded { .. } => Code::Custom("QuotaExceeded".into()),
        Refusal::NotATenant(_) => Code::AccessDenied,
    }
}
