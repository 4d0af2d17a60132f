//! The way to one machine's power, whichever driver that takes.

use std::time::Duration;

use ebb_core::power::{Action, PowerReading};
use ebb_crds::PowerDriver;
use tokio::time::error::Elapsed;
use tokio::time::timeout;

use super::{ipmi, redfish, webhook};
use crate::http::{Endpoint, HttpError};
use crate::platform::{Secret, Switch};

const TIMEOUT: Duration = Duration::from_secs(30);
/// A reading outside this range is a fault of the sensor.
const PLAUSIBLE_WATTS: std::ops::Range<f64> = 1.0..1e6;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("the pool has no power driver")]
    NoDriver,
    #[error("its BMC does not answer")]
    Timeout(#[from] Elapsed),
    /// The machine's address or Secret cannot be used for HTTP.
    #[error(transparent)]
    Endpoint(#[from] HttpError),
    #[error(transparent)]
    Redfish(#[from] redfish::Error),
    #[error(transparent)]
    Ipmi(#[from] ipmi::Error),
    #[error(transparent)]
    Webhook(#[from] webhook::Error),
}

impl Switch {
    /// A driver must answer this while its machine is off: no action is sent, not even power-on, until a read succeeds.
    pub(super) async fn read(&self, secret: &Secret) -> Result<PowerReading, Error> {
        let reading = timeout(TIMEOUT, self.read_by_driver(secret)).await??;
        Ok(PowerReading { watts: reading.watts.filter(|watts| PLAUSIBLE_WATTS.contains(watts)), ..reading })
    }

    /// Asks for `action`. Only a later read shows whether it has happened.
    pub(super) async fn send(&self, secret: &Secret, action: Action) -> Result<(), Error> {
        timeout(TIMEOUT, self.send_by_driver(secret, action)).await?
    }

    async fn read_by_driver(&self, secret: &Secret) -> Result<PowerReading, Error> {
        match self.driver {
            PowerDriver::Redfish => Ok(redfish::read(&self.endpoint(secret)?).await?),
            PowerDriver::Ipmi => Ok(ipmi::read(&self.machine.address, secret).await?),
            PowerDriver::Webhook => Ok(webhook::read(&self.endpoint(secret)?).await?),
            PowerDriver::None => Err(Error::NoDriver),
        }
    }

    async fn send_by_driver(&self, secret: &Secret, action: Action) -> Result<(), Error> {
        match self.driver {
            PowerDriver::Redfish => Ok(redfish::send(&self.endpoint(secret)?, action).await?),
            PowerDriver::Ipmi => Ok(ipmi::send(&self.machine.address, secret, action).await?),
            PowerDriver::Webhook => Ok(webhook::send(&self.endpoint(secret)?, &self.machine.node, action).await?),
            PowerDriver::None => Err(Error::NoDriver),
        }
    }

    fn endpoint(&self, secret: &Secret) -> Result<Endpoint, HttpError> {
        Endpoint::new(&self.machine.address, self.machine.insecure_skip_verify, secret)
    }
}
