//! Redfish. Each request authenticates by itself, so no session is opened and none can leak.

use ebb_core::power::{Action, Power, PowerReading};
use serde_json::{Value, json};

use crate::http::{Endpoint, HttpError};

const RESET: &str = "/Actions/#ComputerSystem.Reset";

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error("the BMC has {count} systems: end the address with /redfish/v1/Systems/ID")]
    NotOneSystem { count: usize },
    /// A reply lacks something that the driver needs.
    #[error("the {resource} has no {property}")]
    Missing { resource: &'static str, property: &'static str },
    #[error("the system does not offer that")]
    ActionNotOffered,
}

type Result<T> = std::result::Result<T, Error>;

fn link(value: &Value) -> Option<&str> {
    value["@odata.id"].as_str()
}

/// The system that the address names, or the only one behind it.
async fn system(bmc: &Endpoint) -> Result<Value> {
    if bmc.path().contains("/Systems/") {
        return Ok(bmc.get(bmc.path()).await?);
    }
    let collection = bmc.get("/redfish/v1/Systems").await?;
    let systems = collection["Members"].as_array().map(Vec::as_slice).unwrap_or_default();
    let [only] = systems else { return Err(Error::NotOneSystem { count: systems.len() }) };
    let path = link(only).ok_or(Error::Missing { resource: "BMC's system", property: "link" })?;
    Ok(bmc.get(path).await?)
}

/// The reset types that the system advertises, in its reset action or in a resource that the action links to.
async fn advertised_reset_types(bmc: &Endpoint, system: &Value) -> Result<Option<Vec<Value>>> {
    let reset = system.pointer(RESET).ok_or(Error::Missing { resource: "system", property: "reset action" })?;
    let listed = &reset["ResetType@Redfish.AllowableValues"];
    if !listed.is_null() {
        return Ok(listed.as_array().cloned());
    }
    let Some(path) = reset["@Redfish.ActionInfo"].as_str() else { return Ok(None) };
    let info = bmc.get(path).await?;
    let mut parameters = info["Parameters"].as_array().into_iter().flatten();
    let Some(parameter) = parameters.find(|parameter| parameter["Name"] == "ResetType") else { return Ok(None) };
    Ok(parameter["AllowableValues"].as_array().cloned())
}

/// The reset type for `action`, if the system takes one. A system that advertises nothing takes them all.
async fn reset_type(bmc: &Endpoint, system: &Value, action: Action) -> Result<Option<&'static str>> {
    let advertised = advertised_reset_types(bmc, system).await?;
    let is_taken = |name: &&str| advertised.as_ref().is_none_or(|advertised| advertised.contains(&json!(name)));
    let names: &[&str] = match action {
        Action::On => &["On", "ForceOn"],
        Action::Shutdown => &["GracefulShutdown"],
        Action::ForceOff => &["ForceOff"],
    };
    Ok(names.iter().copied().find(is_taken))
}

/// What the chassis draws, if it says and holds no other system.
async fn watts(bmc: &Endpoint, system: &Value) -> Option<f64> {
    let chassis = bmc.get(link(&system["Links"]["Chassis"][0])?).await.ok()?;
    if chassis["Links"]["ComputerSystems"].as_array().is_some_and(|systems| systems.len() > 1) {
        return None;
    }
    if let Some(path) = link(&chassis["EnvironmentMetrics"]) {
        let metrics = bmc.get(path).await.ok()?;
        return metrics["PowerWatts"]["Reading"].as_f64();
    }
    let power = bmc.get(link(&chassis["Power"])?).await.ok()?;
    power["PowerControl"][0]["PowerConsumedWatts"].as_f64()
}

pub(super) async fn read(bmc: &Endpoint) -> Result<PowerReading> {
    let system = system(bmc).await?;
    let power = match system["PowerState"].as_str() {
        Some("On") => Power::On,
        Some("Off") => Power::Off,
        Some(_) => Power::Changing,
        None => return Err(Error::Missing { resource: "system", property: "PowerState" }),
    };
    let offers_graceful_shutdown = reset_type(bmc, &system, Action::Shutdown).await?.is_some();
    let watts = if power == Power::Off { None } else { watts(bmc, &system).await };
    Ok(PowerReading { power, offers_graceful_shutdown, watts })
}

pub(super) async fn send(bmc: &Endpoint, action: Action) -> Result<()> {
    let system = system(bmc).await?;
    let name = reset_type(bmc, &system, action).await?.ok_or(Error::ActionNotOffered)?;
    let target = system.pointer(RESET).and_then(|reset| reset["target"].as_str());
    let target = target.ok_or(Error::Missing { resource: "reset action", property: "target" })?;
    Ok(bmc.post(target, &json!({"ResetType": name})).await?)
}
