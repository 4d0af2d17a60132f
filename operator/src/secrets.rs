//! The Secrets that the operator keeps: S3 keys and certificates.

use std::time::Duration;

use ebb_core::object::KeyPair;
use ebb_core::time::Timestamp;
use ebb_protocol::keys::new_key_pair;
use ebb_protocol::tls::{Authority, Credentials, Identity};
use ebb_runtime::now;

use crate::client_settings::S3Access;
use crate::names::{ACCESS_KEY_ID, ENDPOINT_URL, REGION, SECRET_ACCESS_KEY};
use crate::platform::{self, Platform, Secret, SecretChange};

/// In a certificate's Secret: whom the certificate names.
const SUBJECT: &str = "subject";
/// In a certificate's Secret: when it expires, in milliseconds since 1970.
const EXPIRES: &str = "expires";
/// In the Secret of a key that has been rotated: the `keys.generation` of that key.
const GENERATION: &str = "EBB_KEY_GENERATION";

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("there is no Secret {0}")]
    Missing(String),
    #[error("the Secret {secret} has no {field}")]
    MissingField { secret: String, field: &'static str },
    #[error("the Secret {0} is not Ebb's, and Ebb needs its name")]
    NameTaken(String),
    #[error(transparent)]
    Tls(#[from] ebb_protocol::Error),
    #[error(transparent)]
    Platform(#[from] platform::Error),
}

type Result<T> = std::result::Result<T, Error>;

/// A pool's CA, and how long its certificates last.
#[derive(Clone)]
pub(crate) struct Issuer {
    pub authority: Authority,
    pub lifetime: Duration,
}

pub(crate) struct Issued {
    pub credentials: Credentials,
    pub expires: Timestamp,
}

impl Issuer {
    pub fn issue(&self, identity: Identity) -> Result<Issued> {
        let expires = now() + self.lifetime;
        let credentials = self.authority.issue(identity, expires.into())?;
        Ok(Issued { credentials, expires })
    }

    /// A certificate is renewed half way through, and when the lifetime has been shortened.
    pub fn is_fresh(&self, expires: Timestamp) -> bool {
        (self.lifetime / 2..=self.lifetime).contains(&expires.since(now()))
    }
}

/// The Secrets of one namespace.
pub(crate) struct Secrets<'a, P> {
    platform: &'a P,
    namespace: String,
}

impl<'a, P: Platform> Secrets<'a, P> {
    /// The Secrets in the namespace of `resource`.
    pub fn beside(platform: &'a P, resource: &impl ebb_crds::Kind) -> Self {
        Self { platform, namespace: crate::names::namespace_of(resource) }
    }

    async fn read(&self, name: &str) -> Result<Option<Secret>> {
        Ok(self.platform.secret(&self.namespace, name).await?)
    }

    async fn amend(&self, name: &str, changes: &[SecretChange<'_>]) -> Result<()> {
        Ok(self.platform.amend_secret(&self.namespace, name, changes).await?)
    }

    /// A Secret that a user has to provide.
    pub async fn require(&self, name: &str) -> Result<Secret> {
        self.read(name).await?.ok_or_else(|| Error::Missing(name.into()))
    }

    /// The Secret, which is first made if there is none.
    async fn ensure(&self, name: &str, make: impl FnOnce() -> Result<Secret>) -> Result<Secret> {
        if let Some(secret) = self.read(name).await? {
            return Ok(secret);
        }
        let secret = make()?;
        self.platform.create_secret(&self.namespace, name, &secret).await?;
        Ok(secret)
    }

    /// The CA in a Secret, which is first generated if there is none.
    pub async fn ensure_authority(&self, name: &str) -> Result<Authority> {
        let generate = || {
            let authority = Authority::generate()?;
            Ok(secret_of([("tls.crt", &*authority.certificate), ("tls.key", &*authority.key)]))
        };
        let secret = self.ensure(name, generate).await?;
        Ok(Authority { certificate: field(&secret, name, "tls.crt")?, key: field(&secret, name, "tls.key")? })
    }

    /// The S3 key in a Secret, whose other fields follow the pool. Users may bring their own key by creating the Secret
    /// first. The id of a key that is generated begins with `id_prefix`.
    pub async fn ensure_key(&self, name: &str, access: &S3Access, id_prefix: &str) -> Result<KeyPair> {
        let generate = || {
            let key = new_key(id_prefix);
            let mut secret = secret_of([
                (ACCESS_KEY_ID, &*key.id),
                (SECRET_ACCESS_KEY, &*key.secret),
                (ENDPOINT_URL, &*access.endpoint),
                ("AWS_REGION", REGION),
                ("AWS_DEFAULT_REGION", REGION),
            ]);
            access.update(&mut secret, &key);
            Ok(secret)
        };
        let stored = self.ensure(name, generate).await?;
        let key =
            KeyPair { id: field(&stored, name, ACCESS_KEY_ID)?, secret: field(&stored, name, SECRET_ACCESS_KEY)? };

        let mut wanted = stored.clone();
        access.update(&mut wanted, &key);
        if wanted != stored {
            self.amend(name, &changes(&stored, &wanted)).await?;
        }
        Ok(key)
    }

    /// The key that the Secret is to have in this `generation`. After a rotation that was cut short, that is `current`.
    pub async fn next_key(&self, name: &str, current: &KeyPair, generation: u32, id_prefix: &str) -> Result<KeyPair> {
        let secret = self.read(name).await?.unwrap_or_default();
        let is_rotated = secret.get(GENERATION) == Some(&generation.to_string());
        Ok(if is_rotated { current.clone() } else { new_key(id_prefix) })
    }

    pub async fn replace_key(&self, name: &str, key: &KeyPair, generation: u32) -> Result<()> {
        let generation = generation.to_string();
        let changes = [
            SecretChange::Set { field: ACCESS_KEY_ID, value: &key.id },
            SecretChange::Set { field: SECRET_ACCESS_KEY, value: &key.secret },
            SecretChange::Set { field: GENERATION, value: &generation },
        ];
        self.amend(name, &changes).await
    }

    /// Leaves a fresh certificate for `identity` from this very authority in a Secret, and says when it expires.
    pub async fn ensure_certificate(&self, name: &str, issuer: &Issuer, identity: Identity) -> Result<Timestamp> {
        let stored = self.read(name).await?;
        let subject = identity.to_string();
        if let Some(stored) = &stored {
            let stored_subject = stored.get(SUBJECT).ok_or_else(|| Error::NameTaken(name.into()))?;
            let is_ours = stored.get("ca.crt") == Some(&issuer.authority.certificate) && *stored_subject == subject;
            let expires = stored.get(EXPIRES).and_then(|text| text.parse().ok()).map(Timestamp);
            if let Some(expires) = expires
                && is_ours
                && issuer.is_fresh(expires)
            {
                return Ok(expires);
            }
        }

        let Issued { credentials, expires } = issuer.issue(identity)?;
        let expires_millis = expires.0.to_string();
        let fields = credentials.files().into_iter().chain([(SUBJECT, &*subject), (EXPIRES, &*expires_millis)]);
        if stored.is_some() {
            let changes: Vec<_> = fields.map(|(field, value)| SecretChange::Set { field, value }).collect();
            self.amend(name, &changes).await?;
        } else {
            self.platform.create_secret(&self.namespace, name, &secret_of(fields)).await?;
        }
        Ok(expires)
    }
}

fn new_key(id_prefix: &str) -> KeyPair {
    let KeyPair { id, secret } = new_key_pair();
    KeyPair { id: format!("{id_prefix}{id}"), secret }
}

fn changes<'a>(old: &'a Secret, new: &'a Secret) -> Vec<SecretChange<'a>> {
    let changed = new.iter().filter(|(field, value)| old.get(*field) != Some(value));
    let removed = old.keys().filter(|field| !new.contains_key(*field));
    let sets = changed.map(|(field, value)| SecretChange::Set { field, value });
    sets.chain(removed.map(|field| SecretChange::Remove { field })).collect()
}

fn secret_of<'a>(fields: impl IntoIterator<Item = (&'a str, &'a str)>) -> Secret {
    fields.into_iter().map(|(key, value)| (key.into(), value.into())).collect()
}

/// A field that the Secret of this `name` must have.
pub(crate) fn field(secret: &Secret, name: &str, field: &'static str) -> Result<String> {
    secret.get(field).cloned().ok_or_else(|| Error::MissingField { secret: name.into(), field })
}
