//! One machine's BMC. Each exchange with it runs in the background, and a later round acts on the outcome.

use std::time::Duration;

use ebb_core::power::{Action, Machine, Phase, Power, PowerReading, Step};
use ebb_crds::StoragePool;
use ebb_runtime::now;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::Activity;
use super::driver::{self, Driver};
use crate::error::with_causes;
use crate::names::{ResourceName, namespace_of};
use crate::platform::{self, EventKind, MachineMark, MachineState, Platform, PowerClaim, Secret, Switch};

/// How often a machine is read while it is being switched. Some BMCs crash if they are asked more often.
const BUSY_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const IDLE_INTERVAL: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{0}")]
    UnreadableClaim(String),
    #[error("there is no Secret {0}")]
    MissingSecret(String),
    #[error(transparent)]
    Driver(driver::Error),
    #[error(transparent)]
    Task(#[from] tokio::task::JoinError),
    #[error(transparent)]
    Platform(#[from] platform::Error),
}

/// One machine in one round, and what is to become of it.
pub(super) struct Target<'a> {
    pub pool: &'a StoragePool,
    pub machine: &'a str,
    pub state: &'a MachineState,
    pub switch: Switch,
    /// The name of the machine's node.
    pub node: String,
    /// The machine should be on.
    pub wanted: bool,
    /// The machine's node is awake.
    pub awake: bool,
    /// The node's pod or process has not ended.
    pub occupied: bool,
}

/// The outcome of an exchange with a BMC: an action if one was due, and then a reading.
struct Exchange {
    /// The driver, which the exchange hands back with what it has learnt.
    driver: Driver,
    delivery: Delivery,
    reading: Result<PowerReading, driver::Error>,
}

enum Delivery {
    NothingSent,
    Accepted,
    Refused(Refusal),
}

/// An action that the BMC did not take.
struct Refusal {
    action: Action,
    cause: String,
}

#[derive(Default)]
pub(crate) struct Bmc {
    /// `None` while the BMC does not answer.
    pub reading: Option<PowerReading>,
    /// What the node's status is to say of its machine.
    pub note: Option<String>,
    /// The boots that the energy accounts have not taken yet.
    unmetered_boots: u64,
    exchange: Option<AbortOnDropHandle<Exchange>>,
    /// The driver of the last exchange. It is `None` while an exchange has it.
    driver: Option<Driver>,
    activity: Activity,
    /// When the next exchange is due. `None` means at once.
    due: Option<Instant>,
    /// Whether the machine was wanted on in the last round.
    was_wanted: bool,
    /// The last action that this process has sent.
    last_sent: Option<Action>,
    refusal: Option<Refusal>,
    /// The BMC's credentials. They are kept because a namespace's Secrets may be deleted before its pool is.
    secret: Secret,
}

impl Bmc {
    /// How often the machine has been switched on since the last call.
    pub fn take_boots(&mut self) -> u64 {
        std::mem::take(&mut self.unmetered_boots)
    }

    pub(super) async fn reconcile(&mut self, platform: &impl Platform, target: &Target<'_>) {
        if let Err(error) = self.advance(platform, target).await {
            let note = format!("cannot switch its machine: {}", with_causes(&error));
            if self.note.as_ref() != Some(&note) {
                let pool = ResourceName::of(target.pool);
                tracing::warn!(%pool, node = target.node, machine = target.machine, "{note}");
            }
            self.note = Some(note);
            self.due = Some(Instant::now() + RETRY_INTERVAL);
        }
    }

    async fn advance(&mut self, platform: &impl Platform, target: &Target<'_>) -> Result<(), Error> {
        if let Some(cause) = &target.state.unreadable_claim {
            return Err(Error::UnreadableClaim(cause.clone()));
        }
        if self.was_wanted != target.wanted {
            self.was_wanted = target.wanted;
            self.due = None;
        }
        // A machine that was only cordoned is given back even if its BMC does not answer.
        if target.wanted && matches!(target.state.phase(), Some(Phase::Cordoned(_))) {
            return Ok(platform.mark(target.machine, target.state, &MachineMark::RELEASED).await?);
        }

        let mut action = None;
        if let Some(exchange) = self.exchange.take_if(|exchange| exchange.is_finished()) {
            action = self.take_step(platform, target, exchange.await?).await?;
        }
        let is_due = action.is_some() || self.due.is_none_or(|due| due <= Instant::now());
        if self.exchange.is_none() && is_due {
            self.reload_secret(platform, target).await?;
            self.start_exchange(target.switch.clone(), action);
        }
        Ok(())
    }

    async fn reload_secret(&mut self, platform: &impl Platform, target: &Target<'_>) -> Result<(), Error> {
        let Some(reference) = &target.switch.machine.secret_ref else { return Ok(()) };
        match platform.secret(&namespace_of(target.pool), &reference.name).await? {
            Some(secret) => self.secret = secret,
            None if self.secret.is_empty() => return Err(Error::MissingSecret(reference.name.clone())),
            None => {}
        }
        Ok(())
    }

    fn start_exchange(&mut self, switch: Switch, action: Option<Action>) {
        self.last_sent = action.or(self.last_sent);
        let activity = if action.is_some() { Activity::Switching } else { self.activity };
        let mut driver = match self.driver.take() {
            Some(driver) if driver.is_for(&switch, &self.secret) => driver,
            _ => Driver::new(switch, self.secret.clone()),
        };
        let exchange = async move {
            let delivery = match action {
                None => Delivery::NothingSent,
                Some(action) => match driver.send(action).await {
                    Ok(()) => Delivery::Accepted,
                    Err(error) => Delivery::Refused(Refusal { action, cause: with_causes(&error) }),
                },
            };
            let reading = driver.read(activity).await;
            Exchange { driver, delivery, reading }
        };
        self.exchange = Some(AbortOnDropHandle::new(ebb_runtime::spawn(exchange)));
    }

    /// Takes one step on a fresh reading, and returns the action that is now to be sent.
    async fn take_step(
        &mut self,
        platform: &impl Platform,
        target: &Target<'_>,
        exchange: Exchange,
    ) -> Result<Option<Action>, Error> {
        self.driver = Some(exchange.driver);
        let has_just_sent = !matches!(exchange.delivery, Delivery::NothingSent);
        match exchange.delivery {
            Delivery::NothingSent => {}
            Delivery::Accepted => self.refusal = None,
            Delivery::Refused(refusal) => self.refusal = Some(refusal),
        }
        self.reading = exchange.reading.as_ref().ok().copied();
        let reading = exchange.reading.map_err(Error::Driver)?;

        let machine = self.observe(platform, target, reading).await?;
        let Step { phase, cordoned, action, note } = target.pool.switching().step(&machine, now());
        let has_new_phase = phase != target.state.phase();
        if has_new_phase || cordoned != target.state.cordoned {
            let claim = phase.map(|phase| PowerClaim::new(target.pool, &target.node, phase, target.switch.clone()));
            platform.mark(target.machine, target.state, &MachineMark { claim, cordoned }).await?;
        }
        if has_new_phase && let Some(action) = action {
            self.announce(platform, target, action).await;
        }

        if self.refusal.as_ref().is_some_and(|refusal| !is_still_needed(refusal.action, &machine, phase)) {
            self.refusal = None;
        }
        self.note = match &self.refusal {
            Some(Refusal { action, cause }) => Some(format!("its BMC refused {action:?}: {cause}")),
            None => note,
        };
        let is_as_wanted = if target.wanted { phase.is_none() } else { reading.power == Power::Off };
        let is_settled = self.note.is_some() || (is_as_wanted && !has_new_phase);
        self.activity = if is_settled && self.refusal.is_none() { Activity::Steady } else { Activity::Switching };
        let interval = match self.activity {
            Activity::Steady => IDLE_INTERVAL,
            Activity::Switching => BUSY_INTERVAL,
        };
        self.due = Some(Instant::now() + interval);

        // An action is repeated only after the interval.
        if has_just_sent && !has_new_phase {
            return Ok(None);
        }
        let refused_action = self.refusal.as_ref().map(|refusal| refusal.action);
        Ok(action.or(refused_action))
    }

    /// The facts from which `core` decides the next step.
    async fn observe(
        &self,
        platform: &impl Platform,
        target: &Target<'_>,
        reading: PowerReading,
    ) -> Result<Machine, Error> {
        let is_to_go_off = !target.wanted && reading.power == Power::On;
        let mut other_work = None;
        if is_to_go_off {
            other_work = platform.other_work(target.pool, &target.node, target.machine).await?;
        }

        // A shutdown is stored before it is sent. If it may never have been sent, the machine goes back a phase, so
        // that the next step sends it.
        let mut phase = target.state.phase();
        let may_be_unsent =
            matches!(phase, Some(Phase::ShuttingDown(_))) && self.last_sent.is_none_or(|action| action == Action::On);
        let is_shutdown_due = is_to_go_off && !target.occupied && target.state.cordoned && other_work.is_none();
        let can_send = reading.offers_graceful_shutdown || target.pool.spec.power.force_off;
        if may_be_unsent && is_shutdown_due && can_send {
            phase = Some(Phase::Cordoned(Default::default()));
        }
        Ok(Machine {
            wanted: target.wanted,
            awake: target.awake,
            occupied: target.occupied,
            other_work,
            cordoned: target.state.cordoned,
            phase,
            reading,
        })
    }

    async fn announce(&mut self, platform: &impl Platform, target: &Target<'_>, action: Action) {
        if action == Action::On {
            self.unmetered_boots += 1;
        }
        let reason = if action == Action::On { "MachineOn" } else { "MachineOff" };
        let message = format!("{} is sent {action:?} for {}", target.machine, target.node);
        platform.event(target.pool, reason, &message, EventKind::Normal).await;
    }
}

/// Whether the machine still needs `action`. If not, a refusal of it is no fault, as when a BMC says "already on".
fn is_still_needed(action: Action, machine: &Machine, phase: Option<Phase>) -> bool {
    match action {
        Action::On => machine.wanted && machine.reading.power == Power::Off,
        Action::Shutdown | Action::ForceOff => {
            !machine.wanted
                && machine.reading.power == Power::On
                && machine.other_work.is_none()
                && matches!(phase, Some(Phase::ShuttingDown(_)))
        }
    }
}
