//! Redfish. Each request authenticates by itself, so no session is opened and none can leak.

use ebb_core::power::{Action, Power, PowerReading};
use serde_json::{Value, json};

use super::Activity;
use crate::error::with_causes;
use crate::http::{Endpoint, HttpError};

const RESET: &str = "/Actions/#ComputerSystem.Reset";
/// The reset type that asks a running system to shut down, and switches on one that is off.
const POWER_BUTTON: &str = "PushPowerButton";

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Http(HttpError),
    #[error("update the BMC's firmware or certificate, or use the driver Ipmi or Webhook")]
    UnsupportedTls(#[source] HttpError),
    #[error("the BMC has {count} systems: end the address with /redfish/v1/Systems/ID")]
    NotOneSystem { count: usize },
    /// A reply lacks something that the driver needs.
    #[error("the {resource} has no {property}")]
    Missing { resource: &'static str, property: &'static str },
    #[error("the system does not offer that")]
    ActionNotOffered,
}

impl From<HttpError> for Error {
    fn from(error: HttpError) -> Self {
        match error {
            HttpError::UnsupportedTls { .. } => Self::UnsupportedTls(error),
            _ => Self::Http(error),
        }
    }
}

type Result<T> = std::result::Result<T, Error>;

/// What is remembered of one BMC between requests.
#[derive(Default)]
pub(super) struct Redfish {
    /// What the last read has found. A read that fails forgets it, since the BMC may have new firmware.
    known: Option<KnownSystem>,
    /// The power button may have been pressed for the present shutdown, although the BMC has not said so.
    is_press_unanswered: bool,
}

struct KnownSystem {
    path: String,
    offers_graceful_shutdown: bool,
}

impl Redfish {
    /// While the machine is being switched, this usually takes one request.
    pub async fn read(&mut self, bmc: &Endpoint, activity: Activity) -> Result<PowerReading> {
        let mut known = match self.known.take() {
            Some(known) => known,
            None => KnownSystem { path: system_path(bmc).await?, offers_graceful_shutdown: false },
        };
        let system = bmc.get(&known.path).await?;
        let power = power_of(&system)?;
        if !known.offers_graceful_shutdown {
            known.offers_graceful_shutdown = reset_type(bmc, &system, Action::Shutdown).await?.is_some();
        }
        let offers_graceful_shutdown = known.offers_graceful_shutdown;
        self.known = Some(known);

        let is_at_rest = power == Power::Off || activity == Activity::Steady;
        if is_at_rest {
            self.is_press_unanswered = false;
        }
        let is_metered = power != Power::Off && activity == Activity::Steady;
        let watts = if is_metered { watts(bmc, &system).await } else { None };
        Ok(PowerReading { power, offers_graceful_shutdown, watts })
    }

    pub async fn send(&mut self, bmc: &Endpoint, action: Action) -> Result<()> {
        let path = match &self.known {
            Some(known) => known.path.clone(),
            None => system_path(bmc).await?,
        };
        let system = bmc.get(&path).await?;
        let name = reset_type(bmc, &system, action).await?.ok_or(Error::ActionNotOffered)?;
        let target = system.pointer(RESET).and_then(|reset| reset["target"].as_str());
        let target = target.ok_or(Error::Missing { resource: "reset action", property: "target" })?;
        let request = json!({"ResetType": name});
        if name != POWER_BUTTON {
            return Ok(bmc.post(target, &request).await?);
        }

        // A press that finds the system off would switch it on again.
        if self.is_press_unanswered || power_of(&system)? != Power::On {
            return Ok(());
        }
        // This is set beforehand, because a timeout drops the request before it returns.
        self.is_press_unanswered = true;
        let outcome = bmc.post(target, &request).await;
        self.is_press_unanswered = outcome.as_ref().is_err_and(HttpError::is_outcome_unknown);
        Ok(outcome?)
    }
}

fn link(value: &Value) -> Option<&str> {
    value["@odata.id"].as_str()
}

/// The path of the system that the address names, or of the only one behind it.
async fn system_path(bmc: &Endpoint) -> Result<String> {
    if bmc.path().trim_end_matches('/').contains("/Systems/") {
        return Ok(bmc.path().to_owned());
    }
    let collection = bmc.get("/redfish/v1/Systems").await?;
    let systems = collection["Members"].as_array().map(Vec::as_slice).unwrap_or_default();
    let [only] = systems else { return Err(Error::NotOneSystem { count: systems.len() }) };
    let path = link(only).ok_or(Error::Missing { resource: "BMC's system", property: "link" })?;
    Ok(path.to_owned())
}

fn power_of(system: &Value) -> Result<Power> {
    match system["PowerState"].as_str() {
        Some("On") => Ok(Power::On),
        Some("Off") => Ok(Power::Off),
        Some(_) => Ok(Power::Changing),
        None => Err(Error::Missing { resource: "system", property: "PowerState" }),
    }
}

/// The reset type for `action`, if the system takes one. A system may list its types in its reset action, in a
/// resource that the action links to, or in both. One that lists none takes them all.
async fn reset_type(bmc: &Endpoint, system: &Value, action: Action) -> Result<Option<&'static str>> {
    let best_first: &[&'static str] = match action {
        Action::On => &["On", "ForceOn"],
        Action::Shutdown => &["GracefulShutdown", POWER_BUTTON],
        Action::ForceOff => &["ForceOff"],
    };
    let best = best_first[0];
    let reset = system.pointer(RESET).ok_or(Error::Missing { resource: "system", property: "reset action" })?;
    let mut listed = reset["ResetType@Redfish.AllowableValues"].as_array().cloned();
    if listed.as_ref().is_some_and(|listed| listed.contains(&json!(best))) {
        return Ok(Some(best));
    }

    match linked_reset_types(bmc, reset).await {
        Ok(Some(linked)) => listed.get_or_insert_default().extend(linked),
        Ok(None) => {}
        Err(error) if listed.is_some() => tracing::debug!("cannot read a BMC's ActionInfo: {}", with_causes(&error)),
        Err(error) => return Err(error),
    }
    let Some(listed) = listed else { return Ok(Some(best)) };
    Ok(best_first.iter().copied().find(|name| listed.contains(&json!(name))))
}

/// The reset types in the ActionInfo resource, if the reset action links to one.
async fn linked_reset_types(bmc: &Endpoint, reset: &Value) -> Result<Option<Vec<Value>>> {
    let Some(path) = reset["@Redfish.ActionInfo"].as_str() else { return Ok(None) };
    let info = bmc.get(path).await?;
    let mut parameters = info["Parameters"].as_array().into_iter().flatten();
    let Some(parameter) = parameters.find(|parameter| parameter["Name"] == "ResetType") else { return Ok(None) };
    Ok(parameter["AllowableValues"].as_array().cloned())
}

/// What the chassis draws, if it says and holds no other system.
async fn watts(bmc: &Endpoint, system: &Value) -> Option<f64> {
    let chassis = bmc.get(link(&system["Links"]["Chassis"][0])?).await.ok()?;
    if chassis["Links"]["ComputerSystems"].as_array().is_some_and(|systems| systems.len() > 1) {
        return None;
    }
    if let Some(path) = link(&chassis["EnvironmentMetrics"])
        && let Ok(metrics) = bmc.get(path).await
        && let Some(watts) = metrics["PowerWatts"]["Reading"].as_f64()
    {
        return Some(watts);
    }
    let power = bmc.get(link(&chassis["Power"])?).await.ok()?;
    power["PowerControl"][0]["PowerConsumedWatts"].as_f64()
}
