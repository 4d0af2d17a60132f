//! The drivers against mocks on loopback that have the habits of real BMCs.

use std::time::Duration;

use ebb_core::power::{Action, Power};
use ebb_crds::PowerDriver;
use ebb_e2e::bmc::{
    Behaviour, IpmiHabit, IpmiMock, Mock, PASSWORD, Redirects, ResetTypes, TOKEN, USER, start_outdated_tls,
};
use serde_json::json;

use super::Activity;
use super::driver::Driver;
use super::rmcp::{Login, Session};
use crate::error::with_causes;
use crate::platform::{Secret, Switch};

fn switch(driver: PowerDriver, address: &str) -> Switch {
    let machine = json!({"node": "n1", "address": address, "insecureSkipVerify": true});
    Switch { driver, machine: serde_json::from_value(machine).unwrap() }
}

fn token(token: &str) -> Secret {
    Secret::from([("token".to_owned(), token.to_owned())])
}

fn redfish(address: &str) -> Driver {
    Driver::new(switch(PowerDriver::Redfish, address), token(TOKEN))
}

/// The message of a read that must fail.
async fn failure(driver: &mut Driver) -> String {
    with_causes(&driver.read(Activity::Steady).await.unwrap_err())
}

/// Moves the clock on without waiting.
async fn skip_minutes(minutes: u64) {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(60 * minutes)).await;
    tokio::time::resume();
}

#[tokio::test]
async fn a_wrong_password_is_tried_once_and_the_right_one_is_not_locked_out() {
    let bmc = Mock::start(Behaviour::default());
    let switch = switch(PowerDriver::Redfish, &bmc.address);
    let mut driver = Driver::new(switch.clone(), token("wrong"));
    for _ in 0..5 {
        let message = failure(&mut driver).await;
        assert!(message.contains("until the Secret changes") && message.contains("401"), "{message}");
        driver.send(Action::On).await.unwrap_err();
    }
    assert_eq!(bmc.state().failed_logins, 1);

    assert!(driver.is_for(&switch, &token("wrong")));
    assert!(!driver.is_for(&switch, &token(TOKEN)));
    redfish(&bmc.address).read(Activity::Steady).await.unwrap();
}

#[tokio::test]
async fn a_refused_login_is_tried_again_after_growing_pauses() {
    let locked_out = Behaviour { failed_logins: 3, ..Behaviour::default() };
    let bmc = Mock::start(locked_out);
    let mut driver = redfish(&bmc.address);
    assert!(failure(&mut driver).await.contains("for 2 minutes"));
    skip_minutes(2).await;
    assert!(failure(&mut driver).await.contains("for 15 minutes"));

    bmc.state().failed_logins = 0;
    skip_minutes(10).await;
    failure(&mut driver).await;
    assert_eq!(bmc.state().log.len(), 2);
    skip_minutes(5).await;
    driver.read(Activity::Steady).await.unwrap();
}

#[tokio::test]
async fn a_wrong_ipmi_password_is_tried_once() {
    let bmc = IpmiMock::start(IpmiHabit::Prompt);
    let secret = Secret::from([("username".to_owned(), USER.to_owned()), ("password".to_owned(), "wrong".to_owned())]);
    let mut driver = Driver::new(switch(PowerDriver::Ipmi, &format!("127.0.0.1:{}", bmc.port)), secret);
    assert!(failure(&mut driver).await.contains("username or password"));
    let logins = bmc.logins();
    assert!(failure(&mut driver).await.contains("username or password"));
    assert_eq!(bmc.logins(), logins);
}

#[tokio::test]
async fn outdated_tls_is_named_with_its_cures() {
    let message = failure(&mut redfish(&start_outdated_tls())).await;
    for part in ["Ipmi or Webhook", "must offer TLS 1.2", "HandshakeFailure"] {
        assert!(message.contains(part), "{message}");
    }
}

#[tokio::test]
async fn reads_and_actions_follow_redirects() {
    let bmc = Mock::start(Behaviour { redirects: Redirects::ToTrailingSlash, ..Behaviour::default() });
    let mut driver = redfish(&bmc.address);
    driver.send(Action::Shutdown).await.unwrap();
    assert_eq!(driver.read(Activity::Switching).await.unwrap().power, Power::Off);
    assert_eq!(bmc.state().requests, ["GracefulShutdown"]);
}

#[tokio::test]
async fn a_redirect_to_another_port_or_in_a_circle_is_refused() {
    let other = Mock::start(Behaviour::default());
    let bmc = Mock::start(Behaviour { redirects: Redirects::To(other.address.clone()), ..Behaviour::default() });
    let mut driver = redfish(&bmc.address);
    assert!(failure(&mut driver).await.contains("another scheme, host or port"));
    assert!(other.state().log.is_empty());

    bmc.state().redirects = Redirects::To("/again".into());
    assert!(failure(&mut driver).await.contains("redirects more than 5 times"));
}

#[tokio::test]
async fn the_power_button_shuts_a_machine_down_and_never_switches_it_on() {
    let bmc = Mock::start(Behaviour { reset_types: ResetTypes::PowerButton, ..Behaviour::default() });
    let mut driver = redfish(&bmc.address);
    assert!(driver.read(Activity::Steady).await.unwrap().offers_graceful_shutdown);
    driver.send(Action::Shutdown).await.unwrap();
    driver.send(Action::Shutdown).await.unwrap();
    assert_eq!(bmc.state().requests, ["PushPowerButton"]);
    assert!(bmc.state().off);
}

#[tokio::test]
async fn a_press_whose_reply_is_lost_is_not_repeated() {
    let ignores = vec!["PushPowerButton"];
    let bmc = Mock::start(Behaviour {
        reset_types: ResetTypes::PowerButton,
        ignores,
        hangs_up: true,
        ..Behaviour::default()
    });
    let mut driver = redfish(&bmc.address);
    driver.send(Action::Shutdown).await.unwrap_err();
    bmc.state().hangs_up = false;
    driver.read(Activity::Switching).await.unwrap();
    driver.send(Action::Shutdown).await.unwrap();
    assert_eq!(bmc.state().requests, ["PushPowerButton"]);

    // The next shutdown has a press of its own.
    driver.read(Activity::Steady).await.unwrap();
    driver.send(Action::Shutdown).await.unwrap();
    assert_eq!(bmc.state().requests, ["PushPowerButton", "PushPowerButton"]);
}

#[tokio::test]
async fn a_poll_takes_one_request_while_a_machine_is_switched() {
    let bmc = Mock::start(Behaviour { watts: Some(123.0), ..Behaviour::default() });
    let mut driver = redfish(&bmc.address);
    driver.read(Activity::Steady).await.unwrap();
    bmc.state().log.clear();
    for _ in 0..3 {
        assert!(driver.read(Activity::Switching).await.unwrap().offers_graceful_shutdown);
    }
    assert_eq!(bmc.state().log.len(), 3);
}

#[tokio::test]
async fn action_info_makes_up_for_reset_types_that_are_run_together() {
    let bmc = Mock::start(Behaviour { reset_types: ResetTypes::RunTogether, ..Behaviour::default() });
    let mut driver = redfish(&bmc.address);
    assert!(driver.read(Activity::Steady).await.unwrap().offers_graceful_shutdown);
    driver.send(Action::Shutdown).await.unwrap();
    assert_eq!(bmc.state().requests, ["GracefulShutdown"]);
}

#[tokio::test]
async fn watts_come_from_the_power_resource_if_the_environment_metrics_have_none() {
    let bmc = Mock::start(Behaviour { watts: Some(123.0), ..Behaviour::default() });
    let reading = redfish(&bmc.address).read(Activity::Steady).await.unwrap();
    assert_eq!(reading.watts, Some(123.0));
    assert_eq!(bmc.state().count("/environment"), 1);
}

async fn open_ipmi_session(habit: IpmiHabit) {
    let bmc = IpmiMock::start(habit);
    let login = Login { username: USER, password: PASSWORD };
    Session::open("127.0.0.1", bmc.port, login).await.unwrap();
}

#[tokio::test]
async fn a_late_rakp_reply_is_not_taken_for_a_wrong_password() {
    open_ipmi_session(IpmiHabit::LateRakp2).await;
}

#[tokio::test]
async fn cipher_suite_17_is_proposed_after_silence_on_suite_3() {
    open_ipmi_session(IpmiHabit::SilentOnSuite3).await;
}
