//! OPEN and CREATE. Clients expect each to be sent on to a data node, which here is the same address.

use std::time::Duration;

use ebb_core::object::Condition;
use ebb_core::object::rows::PartLocation;
use ebb_core::records::{Placer, ScanState, Settings};
use futures::StreamExt;
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode, header};
use s3s::Body;
use serde_json::json;
use tokio::time::Instant;

use super::status::Found;
use super::{Call, Fault, HdfsPath, Result, json_reply, reply};
use crate::objects::Writer;
use crate::s3::BODY_TIMEOUT;

/// The parameter that marks a request as one that has been redirected.
const REDIRECTED: &str = "data";
/// How long a body may bring nothing, which is an hour. A Hadoop task holds its output open while it computes.
const LONGEST_SILENCE: Duration = BODY_TIMEOUT.saturating_mul(30);
/// How often the writer of a silent body is asked to give up its memory.
const YIELD_INTERVAL: Duration = Duration::from_secs(1);
/// A body does not say how long it is, so a tenant's is checked against its quota as it grows.
const BYTES_BETWEEN_QUOTA_CHECKS: u64 = 64 << 20;

/// Which of its two requests a client is making.
pub(super) enum RequestStage {
    /// The first request is checked, and then gets this reply.
    Redirect(Box<Response<Body>>),
    /// The second request moves the bytes.
    Transfer,
}

impl RequestStage {
    pub fn of(call: &Call, head: &Parts, scheme: &str) -> Result<Self> {
        if call.flag(REDIRECTED) {
            return Ok(Self::Transfer);
        }
        let host = head.headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
        let target = head.uri.path_and_query().map_or("", |target| target.as_str());
        let location = format!("{scheme}://{host}{target}&{REDIRECTED}=true");
        if call.flag("noredirect") {
            return Ok(Self::Redirect(Box::new(json_reply(json!({"Location": location})))));
        }
        let mut response = reply(StatusCode::TEMPORARY_REDIRECT, Body::empty());
        response.headers_mut().insert(header::LOCATION, location.try_into().map_err(Fault::invalid)?);
        Ok(Self::Redirect(Box::new(response)))
    }
}

impl Call {
    pub(super) async fn open(&self, path: &HdfsPath, stage: RequestStage) -> Result<Response<Body>> {
        let file = self.file(path).await?;
        let range = self.range(file.size)?;
        if range.start > file.size {
            return Err(Fault::failed(format!("the offset is past the {} bytes of {path}", file.size)));
        }
        if let RequestStage::Redirect(response) = stage {
            return Ok(*response);
        }
        let bytes = self.objects.read(&PartLocation::of(path.bucket.id, &path.key), &file.layout, range.clone());
        let mut response = reply(StatusCode::OK, crate::s3::read::body(bytes).await?.into());
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
        response.headers_mut().insert(header::CONTENT_LENGTH, (range.end - range.start).into());
        Ok(response)
    }

    pub(super) fn writer(&self, path: &HdfsPath) -> Result<Writer> {
        let start = ScanState::start(Settings::read(path.bucket.settings.as_deref())?, self.objects.block_bytes());
        Ok(self.objects.object_writer(Placer::new(start, Vec::new())))
    }

    /// The file appears, whole, when its body has ended.
    pub(super) async fn create(&self, path: &HdfsPath, stage: RequestStage, body: Body) -> Result<Response<Body>> {
        let condition = self.check_creation(path).await?;
        if let RequestStage::Redirect(response) = stage {
            return Ok(*response);
        }
        let mut writer = self.writer(path)?;
        self.receive(path, body, &mut writer).await?;
        let written = writer.finish().await?;
        self.objects.put(&path.bucket, &path.key, written, Default::default(), &condition).await?;
        Ok(reply(StatusCode::CREATED, Body::empty()))
    }

    /// Checks that a file may be created at `path`, and gives the condition on which to commit it.
    async fn check_creation(&self, path: &HdfsPath) -> Result<Condition> {
        let flags = self.text("createflag").unwrap_or_default().to_lowercase();
        if flags.contains("append") {
            return Err(Fault::unsupported("a file cannot be appended to"));
        }
        let needs_parent = self.text("createparent").is_some() && !self.flag("createparent");
        if needs_parent && matches!(self.find(&path.parent()).await?, Found::Nothing) {
            return Err(Fault::missing(format!("Parent directory doesn't exist: {}", path.parent())));
        }
        let may_overwrite = self.flag("overwrite") || flags.contains("overwrite");
        match self.find(path).await? {
            Found::Folder => return Err(Fault::exists(format!("{path} is a folder"))),
            Found::File(_) if !may_overwrite => return Err(Fault::exists(format!("{path} exists already"))),
            Found::File(_) | Found::Nothing => {}
        }
        self.require_no_file(&path.parent()).await?;
        Ok(if may_overwrite { Condition::NONE } else { Condition::ABSENT })
    }

    /// Passes all of `body` to `writer`.
    async fn receive(&self, path: &HdfsPath, mut body: Body, writer: &mut Writer) -> Result<()> {
        let mut last_heard = Instant::now();
        let mut received_bytes = 0;
        let mut checked_bytes = 0;
        loop {
            match tokio::time::timeout(YIELD_INTERVAL, body.next()).await {
                Ok(Some(bytes)) => {
                    let bytes = bytes.map_err(|error| Fault::failed(format!("the body is cut short: {error}")))?;
                    received_bytes += bytes.len() as u64;
                    if received_bytes - checked_bytes >= BYTES_BETWEEN_QUOTA_CHECKS {
                        self.objects.expect_room(&path.bucket.name, received_bytes).await?;
                        checked_bytes = received_bytes;
                    }
                    writer.push(bytes).await?;
                    last_heard = Instant::now();
                }
                Ok(None) => return Ok(()),
                Err(_) if last_heard.elapsed() < LONGEST_SILENCE => writer.yield_if_slow().await?,
                Err(_) => return Err(Fault::failed("no byte came for an hour")),
            }
        }
    }
}
