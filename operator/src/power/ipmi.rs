//! IPMI's chassis commands, each in a session of its own that is closed again.

use ebb_core::power::{Action, Power, PowerReading};

use super::rmcp::{self, Command, Login, Session};
use crate::platform::Secret;

const PORT: u16 = 623;
/// The network function of the chassis commands.
const CHASSIS: u8 = 0x00;
const GET_STATUS: Command = Command { function: CHASSIS, code: 0x01 };
const CONTROL: Command = Command { function: CHASSIS, code: 0x02 };
/// In the first byte of the chassis status.
const POWER_IS_ON: u8 = 0x01;

// The arguments of the control command.
const POWER_DOWN: u8 = 0;
const POWER_UP: u8 = 1;
const SOFT_SHUTDOWN: u8 = 5;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("its address is not HOST, HOST:PORT or ipmi://HOST:PORT")]
    BadAddress(#[source] http::uri::InvalidUri),
    #[error("its address has no host")]
    NoHost,
    #[error("the Secret has no {field}")]
    MissingField { field: &'static str },
    #[error("the chassis status is empty")]
    EmptyStatus,
    #[error(transparent)]
    Session(#[from] rmcp::Error),
}

type Result<T> = std::result::Result<T, Error>;

fn secret_field<'a>(secret: &'a Secret, field: &'static str) -> Result<&'a str> {
    let text = secret.get(field).ok_or(Error::MissingField { field })?;
    Ok(text.trim_end_matches(['\r', '\n']))
}

/// Sends one command in a new session, and returns the data of its reply.
async fn call(address: &str, secret: &Secret, command: Command, data: &[u8]) -> Result<Vec<u8>> {
    let address: http::Uri = address.parse().map_err(Error::BadAddress)?;
    let host = address.host().ok_or(Error::NoHost)?.trim_matches(['[', ']']);
    let port = address.port_u16().unwrap_or(PORT);
    let login = Login { username: secret_field(secret, "username")?, password: secret_field(secret, "password")? };
    let mut session = Session::open(host, port, login).await?;
    let reply = session.call_as_operator(command, data).await;
    session.close().await;
    Ok(reply?)
}

pub(super) async fn read(address: &str, secret: &Secret) -> Result<PowerReading> {
    let status = call(address, secret, GET_STATUS, &[]).await?;
    let power_state = status.first().ok_or(Error::EmptyStatus)?;
    let is_on = power_state & POWER_IS_ON != 0;
    Ok(PowerReading { power: if is_on { Power::On } else { Power::Off }, offers_graceful_shutdown: true, watts: None })
}

pub(super) async fn send(address: &str, secret: &Secret, action: Action) -> Result<()> {
    let code = match action {
        Action::ForceOff => POWER_DOWN,
        Action::On => POWER_UP,
        Action::Shutdown => SOFT_SHUTDOWN,
    };
    call(address, secret, CONTROL, &[code]).await?;
    Ok(())
}
