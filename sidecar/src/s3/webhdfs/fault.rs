//! Errors as the Java exceptions that a Hadoop client makes of them.

use ebb_core::object::Refusal;
use http::{Response, StatusCode};
use s3s::Body;
use serde_json::json;

use crate::objects;

pub(super) struct Fault {
    status: StatusCode,
    class: &'static str,
    message: String,
}

/// Defines a constructor for each kind of fault, with its HTTP status and its Java class.
macro_rules! faults {
    ($($name:ident: $status:ident, $class:literal;)*) => {
        impl Fault {$(
            pub fn $name(message: impl ToString) -> Self {
                Self { status: StatusCode::$status, class: $class, message: message.to_string() }
            }
        )*}
    };
}

faults! {
    invalid: BAD_REQUEST, "java.lang.IllegalArgumentException";
    unsupported: BAD_REQUEST, "java.lang.UnsupportedOperationException";
    denied: FORBIDDEN, "org.apache.hadoop.security.AccessControlException";
    missing: NOT_FOUND, "java.io.FileNotFoundException";
    exists: FORBIDDEN, "org.apache.hadoop.fs.FileAlreadyExistsException";
    not_a_folder: FORBIDDEN, "org.apache.hadoop.fs.ParentNotDirectoryException";
    not_empty: FORBIDDEN, "org.apache.hadoop.fs.PathIsNotEmptyDirectoryException";
    over_quota: FORBIDDEN, "org.apache.hadoop.hdfs.protocol.DSQuotaExceededException";
    failed: FORBIDDEN, "java.io.IOException";
    retriable: SERVICE_UNAVAILABLE, "org.apache.hadoop.ipc.RetriableException";
}

impl Fault {
    /// Turns this into a fault that clients do not retry. It is for when the request has had some effect, which `what`
    /// describes, so that the same request would now mean something else.
    pub fn final_after(self, what: &str) -> Self {
        Self::failed(format!("{what}: {}", self.message))
    }

    pub fn into_response(self) -> Response<Body> {
        let Self { status, class, message } = self;
        let exception = json!({"exception": class.rsplit('.').next(), "javaClassName": class, "message": message});
        super::reply(status, json!({"RemoteException": exception}).to_string().into())
    }
}

impl<E: Into<objects::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        match error.into() {
            objects::Error::Refused(why @ (Refusal::NoSuchBucket(_) | Refusal::NoSuchKey)) => Self::missing(why),
            objects::Error::Refused(Refusal::PreconditionFailed) => Self::exists("another client has made that file"),
            objects::Error::Refused(why @ Refusal::QuotaExceeded { .. }) => Self::over_quota(why),
            objects::Error::Refused(why @ Refusal::NotATenant(_)) => Self::denied(why),
            objects::Error::Store(error) if error.is_transient() => Self::retriable(error),
            error => Self::failed(error),
        }
    }
}
