//! The way to one machine's power, whichever driver that takes.

use std::sync::Arc;
use std::time::Duration;

use ebb_core::power::{Action, PowerReading};
use ebb_crds::PowerDriver;
use tokio::time::error::Elapsed;
use tokio::time::{Instant, timeout};

use super::redfish::{self, Redfish};
use super::{Activity, ipmi, webhook};
use crate::http::{Endpoint, HttpError};
use crate::platform::{Secret, Switch};

const TIMEOUT: Duration = Duration::from_secs(30);
/// A reading outside this range is a fault of the sensor.
const PLAUSIBLE_WATTS: std::ops::Range<f64> = 1.0..1e6;
/// How long a login is not tried after its first refusal, which may be a passing fault of the BMC.
const FIRST_LOGIN_PAUSE: Duration = Duration::from_secs(2 * 60);
/// The pause after each further refusal. It outlasts the ten minutes for which an iDRAC blocks a client.
const LATER_LOGIN_PAUSE: Duration = Duration::from_secs(15 * 60);

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("the pool has no power driver")]
    NoDriver,
    #[error("its BMC does not answer")]
    Timeout(#[from] Elapsed),
    #[error("the login is not tried again for {} minutes, or until the Secret changes", pause.as_secs() / 60)]
    LoginPaused { pause: Duration, source: Arc<Error> },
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

impl Error {
    fn is_login_refused(&self) -> bool {
        match self {
            Self::Redfish(redfish::Error::Http(error)) | Self::Webhook(webhook::Error::Http(error)) => {
                error.is_login_refused()
            }
            Self::Ipmi(ipmi::Error::Session(error)) => error.is_login_refused(),
            _ => false,
        }
    }
}

/// A login that the BMC has refused. It is not tried again for a while, since BMCs lock out a client that keeps
/// failing.
struct RefusedLogin {
    at: Instant,
    pause: Duration,
    cause: Arc<Error>,
}

impl RefusedLogin {
    fn to_error(&self) -> Error {
        Error::LoginPaused { pause: self.pause, source: self.cause.clone() }
    }
}

/// Talks to one BMC with one Secret. What it learns holds only for these, so a change of either takes a new driver.
pub(super) struct Driver {
    switch: Switch,
    secret: Secret,
    redfish: Redfish,
    refused_login: Option<RefusedLogin>,
}

impl Driver {
    pub fn new(switch: Switch, secret: Secret) -> Self {
        Self { switch, secret, redfish: Redfish::default(), refused_login: None }
    }

    pub fn is_for(&self, switch: &Switch, secret: &Secret) -> bool {
        self.switch == *switch && self.secret == *secret
    }

    /// A driver must answer this while its machine is off: no action is sent, not even power-on, until a read succeeds.
    pub async fn read(&mut self, activity: Activity) -> Result<PowerReading, Error> {
        self.require_no_login_pause()?;
        let outcome = timeout(TIMEOUT, self.read_by_driver(activity)).await?;
        let reading = self.record_login(outcome)?;
        Ok(PowerReading { watts: reading.watts.filter(|watts| PLAUSIBLE_WATTS.contains(watts)), ..reading })
    }

    /// Asks for `action`. Only a later read shows whether it has happened.
    pub async fn send(&mut self, action: Action) -> Result<(), Error> {
        self.require_no_login_pause()?;
        let outcome = timeout(TIMEOUT, self.send_by_driver(action)).await?;
        self.record_login(outcome)
    }

    fn require_no_login_pause(&self) -> Result<(), Error> {
        match &self.refused_login {
            Some(refused) if refused.at.elapsed() < refused.pause => Err(refused.to_error()),
            _ => Ok(()),
        }
    }

    /// Starts a pause if `outcome` is a refusal of the login, and forgets earlier refusals if it is a success.
    fn record_login<T>(&mut self, outcome: Result<T, Error>) -> Result<T, Error> {
        match outcome {
            Ok(value) => {
                self.refused_login = None;
                Ok(value)
            }
            Err(error) if error.is_login_refused() => {
                let pause = if self.refused_login.is_some() { LATER_LOGIN_PAUSE } else { FIRST_LOGIN_PAUSE };
                let refused = RefusedLogin { at: Instant::now(), pause, cause: Arc::new(error) };
                Err(self.refused_login.insert(refused).to_error())
            }
            Err(error) => Err(error),
        }
    }

    async fn read_by_driver(&mut self, activity: Activity) -> Result<PowerReading, Error> {
        match self.switch.driver {
            PowerDriver::Redfish => {
                let bmc = self.endpoint()?;
                Ok(self.redfish.read(&bmc, activity).await?)
            }
            PowerDriver::Ipmi => Ok(ipmi::read(&self.switch.machine.address, &self.secret).await?),
            PowerDriver::Webhook => Ok(webhook::read(&self.endpoint()?).await?),
            PowerDriver::None => Err(Error::NoDriver),
        }
    }

    async fn send_by_driver(&mut self, action: Action) -> Result<(), Error> {
        match self.switch.driver {
            PowerDriver::Redfish => {
                let bmc = self.endpoint()?;
                Ok(self.redfish.send(&bmc, action).await?)
            }
            PowerDriver::Ipmi => Ok(ipmi::send(&self.switch.machine.address, &self.secret, action).await?),
            PowerDriver::Webhook => Ok(webhook::send(&self.endpoint()?, &self.switch.machine.node, action).await?),
            PowerDriver::None => Err(Error::NoDriver),
        }
    }

    fn endpoint(&self) -> Result<Endpoint, HttpError> {
        let machine = &self.switch.machine;
        Endpoint::new(&machine.address, machine.insecure_skip_verify, &self.secret)
    }
}
