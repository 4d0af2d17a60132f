//! A webhook that stands in for a BMC: a GET reads the machine's power, and a POST changes it.

use ebb_core::power::{Action, Power, PowerReading};
use serde_json::json;

use crate::http::{Endpoint, HttpError};

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error("the webhook's reply needs a power of On, Off or Changing")]
    NoPower,
}

pub(super) async fn read(hook: &Endpoint) -> Result<PowerReading, Error> {
    let state = hook.get(hook.path()).await?;
    let power = match state["power"].as_str() {
        Some("On") => Power::On,
        Some("Off") => Power::Off,
        Some("Changing") => Power::Changing,
        _ => return Err(Error::NoPower),
    };
    Ok(PowerReading { power, offers_graceful_shutdown: true, watts: state["watts"].as_f64() })
}

pub(super) async fn send(hook: &Endpoint, machine: &str, action: Action) -> Result<(), Error> {
    let request = json!({"version": 1, "node": machine, "action": action});
    Ok(hook.post(hook.path(), &request).await?)
}
