//! What the Secret of an S3 key tells clients about its pool, beside the key itself.

use ebb_core::object::KeyPair;
use ebb_protocol::keys::webhdfs_token;

use crate::names::{ALLOW_HTTP, ENDPOINT_URL, EXTERNAL_ENDPOINT_URL, HADOOP_USER_NAME};
use crate::platform::{BucketHosts, Secret};

pub(crate) const AUTHORITY: &str = "ca.crt";
/// Tells a WebHDFS token from a user name that somebody else has put in a Secret.
const WEBHDFS_TOKEN_PREFIX: &str = "ebb.";

/// How clients reach a pool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct S3Access {
    pub endpoint: String,
    pub external_endpoint: Option<String>,
    pub bucket_hosts: Option<BucketHosts>,
    /// The CA of the endpoint's certificate, in PEM.
    pub authority: Option<String>,
    pub webhdfs: bool,
}

impl S3Access {
    /// Brings the Secret of `key` up to date. One that a user has pointed at another endpoint gets only its token.
    pub fn update(&self, secret: &mut Secret, key: &KeyPair) {
        if self.webhdfs {
            secret.insert(HADOOP_USER_NAME.into(), webhdfs_token(key));
        } else if secret.get(HADOOP_USER_NAME).is_some_and(|user| user.starts_with(WEBHDFS_TOKEN_PREFIX)) {
            secret.remove(HADOOP_USER_NAME);
        }
        if secret.get(ENDPOINT_URL).is_none_or(|stored| without_scheme(stored) != without_scheme(&self.endpoint)) {
            return;
        }

        secret.insert(ENDPOINT_URL.into(), self.endpoint.clone());
        let is_plain = self.endpoint.starts_with("http:");
        set(secret, ALLOW_HTTP, is_plain.then_some("true"));
        set(secret, EXTERNAL_ENDPOINT_URL, self.external_endpoint.as_deref());
        // The CA is never taken away: pods may have it mounted, and the pool's Secret may be unreadable for a moment.
        if let Some(authority) = &self.authority {
            secret.insert(AUTHORITY.into(), authority.clone());
        }
    }
}

fn set(secret: &mut Secret, field: &str, value: Option<&str>) {
    match value {
        Some(value) => secret.insert(field.into(), value.into()),
        None => secret.remove(field),
    };
}

fn without_scheme(url: &str) -> Option<&str> {
    url.split_once("://").map(|(_, address)| address)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(fields: &[(&str, &str)]) -> Secret {
        fields.iter().map(|&(field, value)| (field.into(), value.into())).collect()
    }

    fn updated(mut secret: Secret, access: &S3Access) -> Secret {
        access.update(&mut secret, &KeyPair { id: "id".into(), secret: "secret".into() });
        secret
    }

    #[test]
    fn a_secret_follows_its_pool_from_http_to_https() {
        let plain = S3Access { endpoint: "http://lake:9000".into(), ..S3Access::default() };
        let first = updated(secret(&[(ENDPOINT_URL, "http://lake:9000")]), &plain);
        assert_eq!(first, secret(&[(ENDPOINT_URL, "http://lake:9000"), (ALLOW_HTTP, "true")]));

        let secure = S3Access {
            endpoint: "https://lake:9000".into(),
            external_endpoint: Some("https://s3.example.org".into()),
            authority: Some("PEM".into()),
            ..S3Access::default()
        };
        let expected = [
            (ENDPOINT_URL, "https://lake:9000"),
            (EXTERNAL_ENDPOINT_URL, "https://s3.example.org"),
            (AUTHORITY, "PEM"),
        ];
        assert_eq!(updated(first, &secure), secret(&expected));
    }

    #[test]
    fn a_secret_that_names_another_endpoint_or_none_is_left_alone() {
        let access =
            S3Access { endpoint: "https://lake:9000".into(), authority: Some("PEM".into()), ..S3Access::default() };
        let elsewhere = secret(&[(ENDPOINT_URL, "http://proxy"), (ALLOW_HTTP, "1"), (HADOOP_USER_NAME, "spark")]);
        for own in [elsewhere, Secret::new()] {
            assert_eq!(updated(own.clone(), &access), own);
        }
    }
}
