//! The key and the address by which a command reaches a pool's S3 endpoint.

use anyhow::{Context, Result, ensure};
use ebb_core::object::KeyPair;
use ebb_crds::{Dataset, StoragePool};
use ebb_operator::names::{self, ENDPOINT_URL, EXTERNAL_ENDPOINT_URL, HADOOP_USER_NAME};
use ebb_operator::platform::{self, Secret};
use kube::ResourceExt;

use crate::session::{Reach, Session, endpoint, is_within_cluster};

pub struct S3Access {
    /// `None` for a tenant who may not read the pool. Its Secret then says all that is known.
    pub pool: Option<StoragePool>,
    pub key: KeyPair,
    secret: Secret,
}

impl S3Access {
    /// With the key of `dataset`, or for no Dataset with the pool's own key.
    pub async fn of(session: &Session<impl Reach>, dataset: Option<Dataset>) -> Result<Self> {
        let (pool, name) = match dataset {
            Some(dataset) => (pool_of(session, &dataset).await?, names::dataset_secret(&dataset.name_any())),
            None => {
                let pool = session.pool().await?;
                let name = names::pool_secret(&pool.name_any());
                (Some(pool), name)
            }
        };
        let secret = session.resources.secret(&session.namespace, &name).await?.unwrap_or_default();
        let field =
            |key| secret.get(key).cloned().with_context(|| format!("the Secret {name} is not ready: see `ebb status`"));
        let key = KeyPair { id: field(names::ACCESS_KEY_ID)?, secret: field(names::SECRET_ACCESS_KEY)? };
        Ok(Self { pool, key, secret })
    }

    /// The URL that pods use.
    pub fn endpoint(&self) -> Result<String> {
        match &self.pool {
            Some(pool) => endpoint(pool),
            None => self.secret.get(ENDPOINT_URL).cloned().with_context(|| format!("the Secret has no {ENDPOINT_URL}")),
        }
    }

    pub fn webhdfs_token(&self) -> Option<String> {
        match &self.pool {
            Some(pool) => pool.spec.webhdfs.enabled.then(|| ebb_protocol::keys::webhdfs_token(&self.key)),
            None => self.secret.get(HADOOP_USER_NAME).cloned(),
        }
    }

    /// A plain HTTP URL that works from here for as long as this process runs.
    pub async fn connect(&self, session: &Session<impl Reach>) -> Result<String> {
        if let Some(pool) = &self.pool {
            return session.resources.connect(pool).await;
        }
        let url = if is_within_cluster() {
            self.endpoint()?
        } else {
            let advice = "you may not forward a port to the pool, and it has no s3.externalEndpoint: work from a pod";
            self.secret.get(EXTERNAL_ENDPOINT_URL).context(advice)?.clone()
        };
        ensure!(url.starts_with("http:"), "you may not forward a port to the pool: use an S3 client with {url}");
        Ok(url)
    }
}

async fn pool_of(session: &Session<impl Reach>, dataset: &Dataset) -> Result<Option<StoragePool>> {
    let name = names::pool_of(dataset);
    let is_tenant = names::tenant_namespace(dataset).is_some();
    match session.within(Some(name.namespace)).get(&name.name).await {
        Ok(pool) => Ok(Some(pool)),
        Err(error) if is_tenant && matches!(error.downcast_ref(), Some(platform::Error::Forbidden(_))) => Ok(None),
        Err(error) => Err(error),
    }
}
