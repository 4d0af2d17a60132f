//! Asking Prometheus how busy a pool's machines are. No round waits for the answer.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_core::pool::{Monitoring, PoolMap};
use ebb_core::repair::Utilization;
use ebb_crds::{Prometheus, StoragePool};
use http::HeaderValue;
use http::header::InvalidHeaderValue;
use serde_json::Value;
use tokio::time::Instant;
use tokio::time::error::Elapsed;
use tokio_util::task::AbortOnDropHandle;

use crate::error::with_causes;
use crate::http::{Endpoint, HttpError};
use crate::platform::{Platform, Secret};
use crate::secrets::{self, Secrets};

const TIMEOUT: Duration = Duration::from_secs(10);
const ASKS_PER_WINDOW: u32 = 8;
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(15);
const MACHINE_LABELS: [&str; 3] = ["node", "nodename", "instance"];
/// The header from which Mimir takes the tenant.
const TENANT_HEADER: &str = "x-scope-orgid";

/// Why Prometheus gives no loads. `query` is `cpu` or `disk`.
#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    BadSecret(secrets::Error),
    #[error("the tenant in Prometheus's Secret cannot be sent as an HTTP header")]
    BadTenant(#[source] InvalidHeaderValue),
    #[error("Prometheus cannot be asked")]
    BadSettings(#[source] HttpError),
    #[error("Prometheus's {query} query failed")]
    QueryFailed { query: &'static str, source: HttpError },
    #[error("Prometheus's {query} query failed: no answer")]
    NoAnswer { query: &'static str, source: Elapsed },
    #[error("Prometheus's {query} query gave {flaw}")]
    Unusable { query: &'static str, flaw: Flaw },
}

/// What is wrong with the result of a query.
#[derive(Debug, thiserror::Error)]
enum Flaw {
    #[error("no instant vector or scalar")]
    WrongType,
    #[error("no series")]
    Empty,
    #[error("several series for {machine}")]
    SeveralSeries { machine: String },
    #[error("{value} for {machine}")]
    NotANumber { machine: String, value: f32 },
    #[error("no series whose node, nodename or instance is an awake machine")]
    NoMachineMatches,
}

impl Error {
    /// The reason for the pool's condition.
    fn reason(&self) -> &'static str {
        match self {
            Self::BadSecret(_) | Self::BadTenant(_) => "BadSecret",
            Self::BadSettings(_) => "BadSettings",
            Self::QueryFailed { .. } | Self::NoAnswer { .. } => "QueryFailed",
            Self::Unusable { flaw, .. } => match flaw {
                Flaw::WrongType => "BadResult",
                Flaw::Empty => "EmptyResult",
                Flaw::SeveralSeries { .. } => "SeveralSeries",
                Flaw::NotANumber { .. } => "NotANumber",
                Flaw::NoMachineMatches => "NoMachineMatches",
            },
        }
    }

    fn to_monitoring(&self) -> Monitoring {
        Monitoring::Broken(self.reason(), with_causes(self))
    }
}

/// Where a pool's nodes run.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Hosts {
    /// All nodes are processes on one host, so a lone series is that host's whatever its labels say.
    Shared,
    Separate,
}

/// An awake node, and the name of its machine.
struct Placement<'a> {
    node: NodeId,
    machine: &'a str,
}

struct Series {
    /// The machine that its labels name. A series that names none counts for every machine.
    machine: Option<String>,
    value: f32,
}

struct Loads {
    cpu: Vec<Series>,
    disk: Vec<Series>,
}

impl Loads {
    /// The load of each node for which both queries have a value.
    fn by_node(&self, placements: &[Placement], hosts: Hosts) -> Result<BTreeMap<NodeId, Utilization>, Error> {
        let cpu = assign(&self.cpu, placements, hosts).map_err(|flaw| Error::Unusable { query: "cpu", flaw })?;
        let disk = assign(&self.disk, placements, hosts).map_err(|flaw| Error::Unusable { query: "disk", flaw })?;
        let mut loads = BTreeMap::new();
        for (node, cpu) in cpu {
            if let Some(&disk) = disk.get(&node) {
                loads.insert(node, Utilization { cpu, disk });
            }
        }
        Ok(loads)
    }
}

type Answer = Result<Loads, Error>;

#[derive(Default)]
pub(super) struct Monitor {
    settings: Option<Prometheus>,
    asking: Option<AbortOnDropHandle<Answer>>,
    asked: Option<Instant>,
    answer: Option<Answer>,
}

impl Monitor {
    pub async fn read<P: Platform>(&mut self, platform: &P, pool: &StoragePool, map: &PoolMap) -> Monitoring {
        if self.settings != pool.spec.repair.prometheus {
            *self = Self { settings: pool.spec.repair.prometheus.clone(), ..Self::default() };
        }
        let Some(settings) = &self.settings else { return Monitoring::Unset };
        if let Some(asking) = self.asking.take_if(|asking| asking.is_finished()) {
            self.answer = asking.await.ok();
        }
        let interval = (settings.window.get() / ASKS_PER_WINDOW).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
        if self.asking.is_none() && self.asked.is_none_or(|at| at.elapsed() >= interval) {
            self.asked = Some(Instant::now());
            match secret(platform, pool, settings).await {
                Ok(secret) => {
                    self.asking = Some(AbortOnDropHandle::new(ebb_runtime::spawn(ask(settings.clone(), secret))))
                }
                Err(error) => self.answer = Some(Err(Error::BadSecret(error))),
            }
        }

        let loads = match &self.answer {
            None => return Monitoring::Pending,
            Some(Err(error)) => return error.to_monitoring(),
            Some(Ok(loads)) => loads,
        };
        let hosts = if P::FIXED_MACHINES { Hosts::Shared } else { Hosts::Separate };
        match loads.by_node(&placements(map), hosts) {
            Ok(by_node) => Monitoring::Read(settings.window.get(), by_node),
            Err(error) => error.to_monitoring(),
        }
    }
}

fn placements(map: &PoolMap) -> Vec<Placement<'_>> {
    let mut placements = Vec::new();
    for member in map.awake() {
        if let Some(machine) = &member.machine {
            placements.push(Placement { node: member.id, machine });
        }
    }
    placements
}

async fn secret(platform: &impl Platform, pool: &StoragePool, settings: &Prometheus) -> Result<Secret, secrets::Error> {
    match &settings.secret_ref {
        Some(reference) => Secrets::beside(platform, pool).require(&reference.name).await,
        None => Ok(Secret::new()),
    }
}

fn endpoint(settings: &Prometheus, secret: &Secret) -> Result<Endpoint, Error> {
    let mut endpoint =
        Endpoint::new(&settings.url, settings.insecure_skip_verify, secret).map_err(Error::BadSettings)?;
    if let Some(tenant) = secret.get("tenant") {
        let tenant = HeaderValue::from_str(tenant.trim()).map_err(Error::BadTenant)?;
        endpoint.add_header(TENANT_HEADER, tenant);
    }
    Ok(endpoint)
}

async fn ask(settings: Prometheus, secret: Secret) -> Answer {
    let endpoint = endpoint(&settings, &secret)?;
    let [cpu_query, disk_query] = settings.queries();
    let cpu = query(&endpoint, "cpu", &cpu_query).await?;
    let disk = query(&endpoint, "disk", &disk_query).await?;
    Ok(Loads { cpu, disk })
}

async fn query(endpoint: &Endpoint, name: &'static str, expression: &str) -> Result<Vec<Series>, Error> {
    let form = url::form_urlencoded::Serializer::new(String::new()).append_pair("query", expression).finish();
    let path = format!("{}/api/v1/query?{form}", endpoint.path().trim_end_matches('/'));
    match tokio::time::timeout(TIMEOUT, endpoint.get(&path)).await {
        Ok(Ok(reply)) => parse(&reply).ok_or(Error::Unusable { query: name, flaw: Flaw::WrongType }),
        Ok(Err(source)) => Err(Error::QueryFailed { query: name, source }),
        Err(source) => Err(Error::NoAnswer { query: name, source }),
    }
}

fn parse(reply: &Value) -> Option<Vec<Series>> {
    let number = |sample: &Value| sample[1].as_str()?.parse().ok();
    let result = &reply["data"]["result"];
    let series = |series: &Value| {
        let machine = MACHINE_LABELS.iter().find_map(|label| series["metric"][label].as_str());
        Some(Series { machine: machine.map(String::from), value: number(&series["value"])? })
    };
    match reply["data"]["resultType"].as_str()? {
        "scalar" => Some(vec![Series { machine: None, value: number(result)? }]),
        "vector" => result.as_array()?.iter().map(series).collect(),
        _ => None,
    }
}

/// Whether a label's value is `machine`. It may have a port, and either may lack the other's domain.
fn names(label: &str, machine: &str) -> bool {
    let host = label.rsplit_once(':').map_or(label, |(host, _)| host).to_ascii_lowercase();
    let extends =
        |long: &str, short: &str| long.strip_prefix(short).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
    extends(&host, machine) || extends(machine, &host)
}

/// The value for each node whose machine has one.
fn assign(series: &[Series], placements: &[Placement], hosts: Hosts) -> Result<BTreeMap<NodeId, f32>, Flaw> {
    if series.is_empty() {
        return Err(Flaw::Empty);
    }
    let is_for_every_node = hosts == Hosts::Shared && series.len() == 1;
    let mut values = BTreeMap::new();
    for &Placement { node, machine } in placements {
        let mut matching = series
            .iter()
            .filter(|series| is_for_every_node || series.machine.as_ref().is_none_or(|label| names(label, machine)));
        let Some(&Series { value, .. }) = matching.next() else { continue };
        if matching.next().is_some() {
            return Err(Flaw::SeveralSeries { machine: machine.into() });
        }
        if !value.is_finite() {
            return Err(Flaw::NotANumber { machine: machine.into(), value });
        }
        values.insert(node, value);
    }
    if values.is_empty() && !placements.is_empty() {
        return Err(Flaw::NoMachineMatches);
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use ebb_e2e::bmc::{Behaviour, Mock};
    use serde_json::json;

    use super::*;

    /// Assigns series with these labels, and the values 1, 2 and so on, to three nodes. An error is its reason.
    fn values(labels: &[&str]) -> Result<BTreeMap<NodeId, f32>, &'static str> {
        let placements = [
            Placement { node: NodeId(0), machine: "n1" },
            Placement { node: NodeId(1), machine: "n10.example.org" },
            Placement { node: NodeId(2), machine: "n2" },
        ];
        let mut series = Vec::new();
        for (label, value) in labels.iter().zip(1u8..) {
            series.push(Series { machine: Some(label.to_string()), value: value.into() });
        }
        assign(&series, &placements, Hosts::Separate).map_err(|flaw| Error::Unusable { query: "cpu", flaw }.reason())
    }

    #[test]
    fn series_are_matched_to_machines_however_their_names_are_written() {
        let expected = BTreeMap::from([(NodeId(0), 2.0), (NodeId(1), 1.0)]);
        assert_eq!(values(&["n10", "N1.example.org:9100", "other"]), Ok(expected));
        assert_eq!(values(&["n2", "n2:9100"]), Err("SeveralSeries"));
        assert_eq!(values(&["10.0.0.1:9100"]), Err("NoMachineMatches"));
    }

    #[tokio::test]
    async fn the_tenant_in_the_secret_is_sent_with_a_query() {
        // This server knows no queries. It only records the request.
        let server = Mock::start(Behaviour::default());
        let settings: Prometheus = serde_json::from_value(json!({"url": server.address})).unwrap();
        let secret = |tenant: &str| Secret::from([("tenant".to_owned(), tenant.to_owned())]);

        let answer = ask(settings.clone(), secret("storage|racks\n")).await;
        assert_eq!(answer.err().map(|error| error.reason()), Some("QueryFailed"));
        assert!(server.state().log[0].has_header("x-scope-orgid: storage|racks"));

        let answer = ask(settings, secret("two\nlines")).await;
        assert_eq!(answer.err().map(|error| error.reason()), Some("BadSecret"));
    }
}
