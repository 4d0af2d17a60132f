//! One node's database is damaged, lost or out of date.

use std::fs;
use std::process::Command;

use ebb_e2e::database::{self, Contents, damage_at_random, flip_in, until_mended, while_stopped};
use ebb_e2e::embedded::Embedded;
use ebb_e2e::shell::{Run, until_true};
use ebb_e2e::site::{Site, condition, holds, nodes};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use serde_json::{Value, json};

const OBJECTS: u64 = 60;

fn data_nodes(site: &Embedded) -> Vec<Value> {
    nodes(&site.get("pool/lake"), "set", "Fundamental").into_iter().cloned().collect()
}

fn replacements(site: &Embedded) -> usize {
    fs::read_to_string(site.path("up.log")).unwrap().matches("MetadataCopyReplaced").count()
}

/// Waits until the operator has given up a copy since `before`, and the pool is whole again.
fn until_replaced(site: &Embedded, before: usize) {
    until_true("a copy is replaced", || replacements(site) > before);
    site.until("pool/lake", "is whole", |it| holds(it, "Protected") && holds(it, "Balanced"));
}

/// Shows that the mended node's own copies are whole, since some shards are then left with no other.
fn lose_two_others(site: &Embedded, contents: &Contents) {
    let others = data_nodes(site);
    site.destroy(&[&others[1], &others[2]]);
    contents.check();
}

#[test]
fn flipped_bits_in_keys_give_no_wrong_answer_after_a_stop_or_a_crash_and_are_mended() {
    let site = Embedded::small(0, |_| ());
    let mut contents = Contents::write(site.s3("logs"), OBJECTS);
    let node = &data_nodes(&site)[0];
    for (ending, deleted) in [(Signal::TERM, 0), (Signal::KILL, 1)] {
        let before = replacements(&site);
        while_stopped(&site, node, ending, || flip_in(&site, node, "object-0"));
        contents.check();
        contents.set(deleted, None);
        until_replaced(&site, before);
    }
    let set_aside = site.disk(node).unwrap().join("damaged");
    until_true("the damaged databases have gone", || fs::read_dir(&set_aside).unwrap().count() == 0);
    lose_two_others(&site, &contents);
}

#[test]
fn a_flipped_bit_in_a_value_keeps_no_key_from_being_read_replaced_listed_or_deleted() {
    let site = Embedded::small(0, |_| ());
    let s3 = site.s3("logs");
    let mut contents = Contents::write(site.s3("logs"), 0);
    for number in 0..OBJECTS {
        s3.send("PUT", &format!("object-{number:03}"), &[("content-type", "text/in-the-value")], b"").expect(200);
    }
    let node = &data_nodes(&site)[0];
    while_stopped(&site, node, Signal::TERM, || flip_in(&site, node, "in-the-value"));
    for number in 0..OBJECTS {
        let key = format!("object-{number:03}");
        until_true("it is read as it was written", || s3.get(&key).head.contains("text/in-the-value"));
        contents.set(number, (number % 2 == 0).then_some(number));
    }
    until_replaced(&site, 0);
    lose_two_others(&site, &contents);
}

#[test]
fn the_scrub_finds_damage_that_no_request_meets() {
    let site = Embedded::small(0, |_| ());
    let contents = Contents::write(site.s3("logs"), OBJECTS);
    flip_in(&site, &data_nodes(&site)[0], "object-0");
    site.set("repair", "scrubInterval", json!("2s"));
    until_replaced(&site, 0);
    contents.check();
}

#[test]
fn write_ahead_logs_that_are_deleted_under_their_running_nodes_are_made_again() {
    let mut site = Embedded::small(0, |_| ());
    let logs = Vec::from_iter(data_nodes(&site).iter().map(|node| site.disk(node).unwrap().join("meta.wal")));
    logs.iter().for_each(|log| fs::remove_file(log).unwrap());
    until_true("every node has a log again", || logs.iter().all(|log| log.exists()));
    site.at_rest();
    let contents = Contents::write(site.s3("logs"), OBJECTS);
    site.pull_plug();
    site.resume();
    contents.check();
}

#[test]
fn a_database_that_is_deleted_under_its_running_node_is_noticed_and_replaced() {
    let site = Embedded::small(0, |_| ());
    let contents = Contents::write(site.s3("logs"), OBJECTS);
    fs::remove_file(database::path(&site, &data_nodes(&site)[0])).unwrap();
    until_replaced(&site, 0);
    contents.check();
}

#[test]
fn a_volume_from_an_old_snapshot_is_noticed_with_no_request_and_filled_anew() {
    let site = Embedded::small(0, |_| ());
    let mut contents = Contents::write(site.s3("logs"), OBJECTS);
    let node = &data_nodes(&site)[0];
    let volume = site.disk(node).unwrap();
    let snapshot = site.path("snapshot");
    while_stopped(&site, node, Signal::TERM, || Command::new("cp").arg("-a").args([&volume, &snapshot]).ok());
    (0..OBJECTS).for_each(|number| contents.set(number, (number % 2 == 0).then_some(number + 100)));
    while_stopped(&site, node, Signal::TERM, || {
        fs::remove_dir_all(&volume).unwrap();
        fs::rename(&snapshot, &volume).unwrap();
    });
    until_replaced(&site, 0);
    lose_two_others(&site, &contents);
}

#[test]
fn volumes_from_snapshots_of_different_moments_keep_what_was_written_before_the_first() {
    let mut site = Embedded::small(0, |_| ());
    let contents = Contents::write(site.s3("logs"), OBJECTS);
    let mut later = Contents::write(site.s3("results"), 0);
    let holders = data_nodes(&site);
    let snapshot = |site: &Embedded, index: usize| site.path(&format!("snapshot-{index}"));
    for (index, node) in holders.iter().enumerate() {
        let paths = [site.disk(node).unwrap(), snapshot(&site, index)];
        while_stopped(&site, node, Signal::KILL, || Command::new("cp").arg("-a").args(paths).ok());
        (0..OBJECTS).for_each(|number| later.set(number, Some(number + 100 * index as u64)));
    }

    let last_status = site.stop();
    for (index, node) in holders.iter().enumerate() {
        let volume = site.disk(node).unwrap();
        fs::remove_dir_all(&volume).unwrap();
        fs::rename(snapshot(&site, index), &volume).unwrap();
    }
    site.resume_after(&last_status);
    contents.check();
    (0..OBJECTS).for_each(|number| later.set(number, Some(number)));
    later.check();
    until_replaced(&site, 0);
    lose_two_others(&site, &contents);
}

#[test]
fn with_every_database_gone_nothing_is_deleted_or_begun_anew_and_the_pool_says_so() {
    let mut site = Embedded::small(0, |_| ());
    let contents = Contents::write(site.s3("logs"), OBJECTS);
    let replicas = data_nodes(&site);
    let files = |site: &Embedded| replicas.iter().map(|node| site.segment_files(node).len()).sum::<usize>();
    let files_before = files(&site);
    let kept = |site: &Embedded, node: &Value| database::path(site, node).with_extension("kept");

    let last_status = site.stop();
    replicas.iter().for_each(|node| fs::rename(database::path(&site, node), kept(&site, node)).unwrap());
    site.resume_after(&last_status);
    let says_why = |pool: &Value| condition(pool, "Ready")["message"].to_string().contains("has no sound copy");
    assert!(!holds(&site.until("pool/lake", "says that metadata is lost", says_why), "Protected"));
    assert_eq!(files(&site), files_before);

    let last_status = site.stop();
    replicas.iter().for_each(|node| fs::rename(kept(&site, node), database::path(&site, node)).unwrap());
    site.resume_after(&last_status);
    contents.check();
}

#[test]
#[ignore = "it takes an hour: run `make campaign`"]
fn campaign() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut random = StdRng::seed_from_u64(number("SEED", 0));
    let site = Embedded::small(0, |spec| spec["repair"]["scrubInterval"] = json!("1s"));
    let mut contents = Contents::write(site.s3("logs"), OBJECTS);
    let replicas = data_nodes(&site);
    for round in 0..number("ROUNDS", 500) {
        let node = &replicas[random.random_range(0..replicas.len())];
        let ending = [None, Some(Signal::TERM), Some(Signal::KILL)][round as usize % 3];
        let mut damage = || damage_at_random(&site, node, &mut random);
        let what = match ending {
            Some(ending) => while_stopped(&site, node, ending, damage),
            None => damage(),
        };
        eprintln!("round {round}: on {}, stopped by {ending:?}, {what}", node["name"]);
        contents.check();
        for _ in 0..4 {
            contents
                .set(random.random_range(0..OBJECTS), random.random_ratio(3, 4).then(|| random.random_range(0..1000)));
        }
        until_mended(&site, node);
    }
    eprintln!("{} times a node's copies were replaced", replacements(&site));
    lose_two_others(&site, &contents);
}
