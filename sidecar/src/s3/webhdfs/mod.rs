//! WebHDFS, on the S3 port and over the same objects. A path is `/BUCKET/KEY`.

mod blocks;
mod data;
mod fault;
mod path;
mod status;
mod tree;

use std::collections::HashMap;

use ebb_core::object::{Need, Scope};
use ebb_protocol::keys::{is_webhdfs_proof, split_webhdfs_token};
use http::request::Parts;
use http::{Request, Response, StatusCode, header};
use s3s::Body;
use serde_json::{Value, json};

use self::data::RequestStage;
use self::fault::Fault;
use self::path::HdfsPath;
use crate::objects::Objects;
use crate::s3::auth::Authenticator;
use crate::s3::{ChannelSecurity, ListenerState};

const ROOT: &str = "/webhdfs/v1";

type Result<T, E = Fault> = std::result::Result<T, E>;

/// Whether `request` is for WebHDFS. An S3 request for a bucket named `webhdfs` has no `op` in its query.
pub(crate) fn is_for<B>(request: &Request<B>) -> bool {
    let mut query = url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    let is_under = request.uri().path().strip_prefix(ROOT).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
    is_under && query.any(|(name, _)| name.eq_ignore_ascii_case("op"))
}

pub(crate) async fn answer(
    objects: &Objects,
    listener: &ListenerState,
    authenticator: &Authenticator,
    request: Request<Body>,
    security: ChannelSecurity,
) -> Response<Body> {
    let is_java = request.headers().get(header::USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Java/"));
    let scheme = if security == ChannelSecurity::Tls { "https" } else { "http" };
    let mut response =
        serve(objects, listener, authenticator, request, scheme).await.unwrap_or_else(Fault::into_response);
    // The shaded client of Hadoop 3.5.0, which Spark has, lacks the class that parses this header. No client needs it.
    if is_java {
        response.headers_mut().remove(header::CONTENT_TYPE);
    }
    response
}

/// An authenticated request. Each operation is a method of this.
struct Call {
    objects: Objects,
    scope: Scope,
    /// The parameters, by their lower-case names.
    query: HashMap<String, String>,
}

impl Call {
    fn text(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    fn flag(&self, name: &str) -> bool {
        self.text(name).is_some_and(|text| text.eq_ignore_ascii_case("true"))
    }

    fn number(&self, name: &str) -> Result<Option<u64>> {
        let Some(text) = self.text(name) else { return Ok(None) };
        let number = text.parse().map_err(|_| Fault::invalid(format!("{name} is not a number of bytes")))?;
        Ok(Some(number))
    }

    /// The bytes that `offset` and `length` name in a file of `size`.
    fn range(&self, size: u64) -> Result<std::ops::Range<u64>> {
        let start = self.number("offset")?.unwrap_or(0);
        let length = self.number("length")?.unwrap_or(size);
        Ok(start..size.min(start.saturating_add(length)))
    }

    /// Parses a path, checks that the token allows `need` there, and looks its bucket up.
    async fn path(&self, text: &str, need: Need) -> Result<HdfsPath> {
        let names = Vec::from_iter(text.split('/').filter(|name| !name.is_empty()));
        let [bucket, key @ ..] = &names[..] else { return Err(Fault::denied("the root holds only datasets")) };
        if !text.starts_with('/') || names.iter().any(|name| [".", ".."].contains(name)) {
            return Err(Fault::invalid("a path is absolute, and has no . or .."));
        }
        if !self.scope.allows(need, bucket) {
            return Err(Fault::denied(format!("this token does not allow that in /{bucket}")));
        }
        Ok(HdfsPath { bucket: self.objects.bucket(&self.scope, bucket).await?, key: key.join("/") })
    }
}

/// Gives the scope of the access key that the request's token proves.
async fn authenticate(authenticator: &Authenticator, query: &HashMap<String, String>) -> Result<Scope> {
    let denied = || Fault::denied("set HADOOP_USER_NAME to the token in the dataset's Secret");
    let token = query.get("delegation").or(query.get("user.name")).ok_or_else(denied)?;
    let (id, proof) = split_webhdfs_token(token).ok_or_else(denied)?;
    let key = authenticator.find(id).await?.ok_or_else(denied)?;
    if is_webhdfs_proof(&key.pair, proof) { Ok(key.scope) } else { Err(denied()) }
}

fn json_reply(value: Value) -> Response<Body> {
    reply(StatusCode::OK, value.to_string().into())
}

fn reply(status: StatusCode, body: Body) -> Response<Body> {
    let response = Response::builder().status(status).header(header::CONTENT_TYPE, "application/json");
    response.body(body).expect("the header is valid")
}

async fn serve(
    objects: &Objects,
    listener: &ListenerState,
    authenticator: &Authenticator,
    request: Request<Body>,
    scheme: &str,
) -> Result<Response<Body>> {
    if !listener.config().webhdfs {
        return Err(Fault::denied("WebHDFS is off: set spec.webhdfs.enabled in the StoragePool"));
    }
    let (head, body) = request.into_parts();
    let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let query: HashMap<_, _> = query.map(|(name, value)| (name.to_lowercase(), value.into_owned())).collect();
    let scope = authenticate(authenticator, &query).await?;
    let call = Call { objects: objects.clone(), scope, query };
    dispatch(&call, &head, body, scheme).await
}

/// Performs the operation that the request's method and its `op` name.
async fn dispatch(call: &Call, head: &Parts, body: Body, scheme: &str) -> Result<Response<Body>> {
    let text = percent_encoding::percent_decode_str(&head.uri.path()[ROOT.len()..]).decode_utf8();
    let text = text.map_err(|_| Fault::invalid("the path is not UTF-8"))?;
    let operation = call.text("op").unwrap_or_default().to_uppercase();
    let is_root = text.trim_matches('/').is_empty();
    let read = || call.path(&text, Need::Read);
    let write = || call.path(&text, Need::Write);

    let value: Value = match (head.method.as_str(), operation.as_str()) {
        ("GET", "GETDELEGATIONTOKEN") => json!({"Token": null}),
        ("GET", "GETSERVERDEFAULTS") => blocks::defaults(&call.objects.peers.map()),
        ("GET", "GETHOMEDIRECTORY") => json!({"Path": "/"}),
        ("GET", "GETFILESTATUS" | "LISTSTATUS" | "LISTSTATUS_BATCH") if is_root => call.root(&operation).await?,
        ("GET", "GETFILESTATUS") => call.status(&read().await?).await?,
        ("GET", "LISTSTATUS") => return call.list(read().await?).await,
        ("GET", "LISTSTATUS_BATCH") => call.batch(&read().await?).await?,
        ("GET", "GETCONTENTSUMMARY") => call.summary(&read().await?).await?,
        ("GET", "GETFILEBLOCKLOCATIONS") => call.block_locations(&read().await?).await?,
        ("GET", "GET_BLOCK_LOCATIONS") => call.located_blocks(&read().await?).await?,
        ("GET", "OPEN") => {
            let path = read().await?;
            let stage = RequestStage::of(call, head, scheme)?;
            return call.open(&path, stage).await;
        }
        ("PUT", "CREATE") => {
            let path = write().await?;
            let stage = RequestStage::of(call, head, scheme)?;
            return call.create(&path, stage, body).await;
        }
        ("PUT", "MKDIRS") => {
            call.make_folder(&write().await?).await?;
            json!({"boolean": true})
        }
        ("PUT", "RENAME") => {
            let to = call.path(call.text("destination").unwrap_or_default(), Need::Write).await?;
            json!({"boolean": call.rename(&write().await?, to).await?})
        }
        ("DELETE", "DELETE") => json!({"boolean": call.delete(&write().await?).await?}),
        (method, _) => return Err(Fault::unsupported(format!("{method} {operation:.40} is not supported"))),
    };
    Ok(json_reply(value))
}
