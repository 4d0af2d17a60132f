//! What goes wrong on Kubernetes.

use ebb_core::format::FormatError;
use kube::core::Status;

use crate::platform;

/// A call to the API server that has failed.
#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    /// This shows the API server's own words, which name the object, without the client's dump of the reply.
    #[error("{}", .0.message)]
    Refused(Box<Status>),
    /// The client's error repeats its cause in its own message, so it is quoted here and is not a `source`.
    #[error("cannot reach the Kubernetes API: {0}")]
    Unreachable(Box<kube::Error>),
}

impl From<kube::Error> for ApiError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::Refused(status),
            error => Self::Unreachable(Box::new(error)),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Api(ApiError),
    #[error("Ebb is not installed on this cluster: install its Helm chart")]
    NotInstalled,
    #[error("there is no namespace {namespace}, or Ebb's chart is not installed")]
    NoNamespace { namespace: String },
    #[error("cannot apply the {kind} {name}")]
    Apply { kind: String, name: String, source: ApiError },
    #[error("cluster DNS cannot name a bucket that has a dot in its name")]
    DottedBucket,
    #[error("cannot read the ConfigMap {config_map}")]
    UnreadableMap { config_map: String, source: FormatError },
    #[error("cannot store the pool's map")]
    StoreMap(#[source] ApiError),
    #[error("cannot discard the pool's map")]
    DiscardMap(#[source] ApiError),
}

impl From<Error> for platform::Error {
    fn from(error: Error) -> Self {
        Self::Backend(Box::new(error))
    }
}

impl From<ApiError> for platform::Error {
    fn from(error: ApiError) -> Self {
        match &error {
            ApiError::Refused(status) if status.code == 403 => Self::Forbidden(Box::new(error)),
            _ => Error::Api(error).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::error::with_causes;

    #[test]
    fn a_refusal_is_shown_in_the_api_servers_words_after_what_was_tried() {
        let status = json!({"status": "Failure", "code": 403, "reason": "Forbidden", "message": "quota exceeded"});
        let refusal = kube::Error::Api(serde_json::from_value(status).unwrap());
        let error = Error::Apply { kind: "Service".into(), name: "lake-s3".into(), source: refusal.into() };
        assert_eq!(with_causes(&platform::Error::from(error)), "cannot apply the Service lake-s3: quota exceeded");
    }

    #[test]
    fn only_a_lack_of_rights_is_forbidden() {
        let error_with = |code: u16| {
            let status = json!({"status": "Failure", "code": code, "message": "no"});
            platform::Error::from(ApiError::Refused(serde_json::from_value(status).unwrap()))
        };
        assert!(matches!(error_with(403), platform::Error::Forbidden(_)));
        assert!(matches!(error_with(503), platform::Error::Backend(_)));
    }
}
