use std::fs;
use std::process::Command;

use ebb_e2e::bmc::{Behaviour, IpmiSim, Mock, PASSWORD, ResetTypes, Sushy, TOKEN, USER};
use ebb_e2e::embedded::Embedded;
use ebb_e2e::s3::pattern;
use ebb_e2e::shell::Run;
use ebb_e2e::site::{Site, text};
use serde_json::{Value, json};

fn secret(site: &Embedded, fields: &[(&str, &str)]) {
    fs::create_dir_all(site.path("pool/secrets/bmc")).unwrap();
    fields.iter().for_each(|(name, value)| fs::write(site.path("pool/secrets/bmc").join(name), value).unwrap());
}

/// Gives the nodes from 4 on these BMCs.
fn connect(site: &Embedded, driver: &str, addresses: &[&str]) {
    let machine =
        |(index, address)| json!({"node": format!("lake-{index}"), "address": address, "secretRef": {"name": "bmc"}});
    site.set("power", "machines", (4..).zip(addresses).map(machine).collect());
    site.set("power", "driver", json!(driver));
}

fn until_node(site: &Embedded, index: usize, field: &str, part: &str) -> Value {
    site.until("pool/lake", part, |it| text(&it["status"]["nodes"][index][field]).contains(part))["status"]["nodes"]
        [index]
        .take()
}

fn mocked(site: &Embedded, driver: &str, mocks: &[&Mock]) {
    secret(site, &[("token", &format!("{TOKEN}\n"))]);
    let addresses: Vec<_> = mocks
        .iter()
        .map(|mock| format!("{}{}", mock.address, if driver == "Webhook" { "/hook" } else { "" }))
        .collect();
    connect(site, driver, &Vec::from_iter(addresses.iter().map(String::as_str)));
}

#[test]
fn redfish_switches_the_sushy_emulator() {
    let site = Embedded::small(0, |_| ());
    let bmc = Sushy::start(&site.path("sushy"));
    secret(&site, &[("username", USER), ("password", "wrong")]);
    connect(&site, "Redfish", &[&bmc.address]);
    until_node(&site, 4, "message", "ca.crt");
    secret(&site, &[("ca.crt", &bmc.certificate)]);
    until_node(&site, 4, "message", "401");
    secret(&site, &[("password", PASSWORD)]);
    until_node(&site, 4, "power", "Off");
    until_node(&site, 5, "message", "not in power.machines");
    site.ebb(&["wake", "lake-4"]).ok();
    let node = until_node(&site, 4, "power", "On");
    assert_eq!(
        [&node["state"], &node["energy"]["boots"], &node["energy"]["source"]],
        [&json!("Awake"), &json!(1), &json!("Modelled")]
    );
}

#[test]
fn ipmi_switches_the_openipmi_simulator_and_closes_its_sessions() {
    let site = Embedded::small(0, |_| ());
    let bmc = IpmiSim::start(Command::new("ipmi_sim"), "127.0.0.1", site.path("off").to_str().unwrap());
    secret(&site, &[("username", USER), ("password", "wrong")]);
    connect(&site, "Ipmi", &[&bmc.address]);
    until_node(&site, 4, "message", "username or password");
    secret(&site, &[("password", PASSWORD)]);
    until_node(&site, 4, "power", "Off");
    assert!(site.path("off").exists());
    site.ebb(&["wake", "lake-4"]).ok();
    assert!(!site.path("off").exists());

    let mut ipmitool = Command::new("ipmitool");
    ipmitool.args([
        "-I",
        "lanplus",
        "-C",
        "3",
        "-H",
        "127.0.0.1",
        "-p",
        bmc.address.split(':').nth(1).unwrap(),
        "-U",
        USER,
        "-P",
        PASSWORD,
    ]);
    // The third byte of the session's description counts those that are open: this one, and perhaps a poll.
    let info = ipmitool.args(["raw", "6", "0x3d", "0"]).ok();
    assert!(["01", "02"].contains(&info.split_whitespace().nth(2).unwrap()), "{info}");
}

#[test]
fn awkward_bmcs_are_believed_only_by_their_state_and_cut_off_only_by_opt_in() {
    let site = Embedded::small(0, |spec| spec["power"] = json!({"shutdownTimeout": "3s"}));
    let stubborn =
        Mock::start(Behaviour { ignores: vec!["GracefulShutdown"], watts: Some(123.0), ..Default::default() });
    let abrupt = Mock::start(Behaviour { reset_types: ResetTypes::Abrupt, grumbles: true, ..Default::default() });
    mocked(&site, "Redfish", &[&stubborn, &abrupt]);
    assert_eq!(until_node(&site, 4, "message", "accepted a shutdown and did not go off")["power"], "On");
    until_node(&site, 5, "message", "offers no graceful shutdown");
    stubborn.until_sent(&["GracefulShutdown"]);
    abrupt.until_sent(&[]);
    let pool = site.until("pool/lake", "has metered watts", |it| it["status"]["energy"]["source"] == "PartlyMeasured");
    assert_eq!(pool["status"]["nodes"][4]["energy"]["source"], "Measured");

    site.set("power", "forceOff", json!(true));
    [4, 5].into_iter().for_each(|index| drop(until_node(&site, index, "power", "Off")));
    site.ebb(&["wake"]).ok();
    stubborn.until_sent(&["GracefulShutdown", "ForceOff", "On"]);
    abrupt.until_sent(&["ForceOff", "On"]);
    // The operator has kept the system's path through all of its polls.
    assert_eq!(stubborn.state().count("/redfish/v1/Systems"), 1);
    assert_eq!(site.get("pool/lake")["status"]["nodes"][5]["message"], Value::Null);
}

#[test]
fn fifty_reads_cost_one_power_on_for_each_node_and_the_other_partition_is_tried() {
    let site = Embedded::small(0, |spec| spec["power"] = json!({"model": {"bootTime": "2s"}}));
    let s3 = site.s3("logs");
    let body = pattern(1, 4_500_000);
    s3.put("key", &body).expect(200);
    let pool = site.encode();
    let dead = Mock::start(Behaviour { ignores: vec!["On"], ..Default::default() });
    let sound = Mock::start(Default::default());
    mocked(&site, "Webhook", &[&dead, &sound]);
    [4, 5].into_iter().for_each(|index| drop(until_node(&site, index, "power", "Off")));

    site.destroy(&[&pool["status"]["nodes"][0]]);
    std::thread::scope(|scope| {
        for _ in 0..50 {
            scope.spawn(|| {
                let got = s3.get("key");
                assert!(got.status == 503 || (got.status == 200 && body.starts_with(&got.body)), "{}", got.head);
            });
        }
    });
    assert!(s3.get("key").expect(200).body == body);
    [&dead, &sound].iter().for_each(|mock| mock.until_sent(&["Shutdown", "On"]));
    assert_eq!(site.get("pool/lake")["status"]["nodes"][4]["state"], "Unreachable");
}

#[test]
fn a_shutdown_outlives_its_operator_and_a_deleted_pool_leaves_no_machine_off() {
    let mut site = Embedded::small(0, |_| ());
    let slow = Mock::start(Behaviour { ignores: vec!["Shutdown"], ..Default::default() });
    let unlisted = Mock::start(Default::default());
    mocked(&site, "Webhook", &[&slow, &unlisted]);
    [&slow, &unlisted].iter().for_each(|mock| mock.until_sent(&["Shutdown"]));
    site.pull_plug();
    site.resume();
    // The new operator cannot know whether the old one got as far as sending it.
    slow.until_sent(&["Shutdown", "Shutdown"]);
    slow.state().off = true;
    until_node(&site, 4, "power", "Off");

    mocked(&site, "Webhook", &[&slow]);
    unlisted.until_sent(&["Shutdown", "On"]);
    fs::remove_dir_all(site.path("pool/secrets/bmc")).unwrap();
    site.ebb(&["delete", "pool/lake"]).ok();
    assert_eq!(slow.state().requests, ["Shutdown", "Shutdown", "On"]);
}
