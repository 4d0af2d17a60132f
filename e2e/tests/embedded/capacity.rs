//! What a full pool holds, against what `ebb plan` says of it.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::s3::{Client, pattern};
use ebb_e2e::shell::{Run, until};
use ebb_e2e::site::{Site, is_at_rest};
use serde_json::{Value, json};

const WRITERS: usize = 4;
const PAGE_PAYLOAD_BYTES: usize = 4092;

/// Spreads the numbers of objects evenly, and with no period that placement could fall in with.
fn scramble(number: u64) -> u64 {
    let mixed = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32
}

/// Half a block to a block. Padding to whole pages is negligible with blocks of the usual size, so these have none.
fn body(number: u64) -> Vec<u8> {
    let pages = 8 + scramble(number) % 9;
    pattern(number, pages as usize * PAGE_PAYLOAD_BYTES)
}

/// A pool, and the objects that it has acknowledged.
struct Filler {
    site: Embedded,
    s3: Client,
    planned_bytes: u64,
    next_number: AtomicU64,
    /// The size of each object, by its number.
    sizes: Mutex<BTreeMap<u64, u64>>,
}

impl Filler {
    fn new(data: u32, parity: u32, fundamental: u32) -> Self {
        let site = Embedded::empty();
        let mut pool = site.pool_manifest(0);
        pool["spec"]["redundancy"]["erasure"] = json!({"data": data, "parity": parity});
        pool["spec"]["nodes"]["fundamental"] = json!(fundamental);
        pool["spec"]["storage"] = json!({"size": "16Mi", "blockSize": "64Ki", "segmentSize": "192Ki"});
        // Parity that has been woken twice in a row would otherwise stay up for minutes.
        pool["spec"]["power"] = json!({"idleTimeout": "1s"});
        let plan = site.ebb(&["plan", "-f", "-", "-o", "json"]).fed(pool.to_string());
        let plan: Value = serde_json::from_str(&plan).unwrap();
        site.create(&pool);
        Self {
            s3: site.s3("logs"),
            site,
            planned_bytes: plan["capacityBytes"].as_u64().unwrap(),
            next_number: AtomicU64::default(),
            sizes: Mutex::default(),
        }
    }

    fn write_until_refused(&self) {
        loop {
            let number = self.next_number.fetch_add(1, Ordering::Relaxed);
            let body = body(number);
            let answer = self.s3.put(&number.to_string(), &body);
            if answer.status != 200 {
                answer.expect(503);
                return;
            }
            self.sizes.lock().unwrap().insert(number, body.len() as u64);
        }
    }

    fn percent_of_plan(&self) -> f64 {
        let held_bytes: u64 = self.sizes.lock().unwrap().values().sum();
        100.0 * held_bytes as f64 / self.planned_bytes as f64
    }

    /// Says whether the pool took anything.
    fn write_what_fits(&self) -> bool {
        let before = self.percent_of_plan();
        thread::scope(|scope| {
            for _ in 0..WRITERS {
                scope.spawn(|| self.write_until_refused());
            }
        });
        self.percent_of_plan() > before
    }

    /// Writes until the pool holds what was planned, and refuses more with its parity asleep.
    fn fill(&self) {
        // Each wait ends with any progress, so a slow machine fails only if the pool stops taking data.
        let mut is_full = false;
        while !is_full {
            is_full = until("the pool takes more, or rests with 95% of the plan", || {
                if self.write_what_fits() {
                    return Ok(false);
                }
                let pool = self.site.get("pool/lake");
                let is_settled = is_at_rest(&pool) && pool["status"]["repair"]["reclaimableBytes"] == 0;
                let held = self.percent_of_plan();
                if is_settled && held >= 95.0 { Ok(true) } else { Err(format!("it holds {held:.1}%: {pool}")) }
            });
        }
        let held = self.percent_of_plan();
        println!("the pool holds {held:.1}% of the plan");
        assert!(held <= 105.0);
    }

    fn delete_a_random_half(&self) {
        self.sizes.lock().unwrap().retain(|&number, _| {
            let stays = scramble(scramble(number)).is_multiple_of(2);
            if !stays {
                self.s3.send("DELETE", &number.to_string(), &[], b"").expect(204);
            }
            stays
        });
    }

    fn check_objects(&self) {
        for &number in self.sizes.lock().unwrap().keys() {
            assert!(self.s3.get(&number.to_string()).expect(200).body == body(number), "object {number} differs");
        }
    }
}

fn holds_what_was_planned(pool: Filler) {
    pool.fill();
    pool.delete_a_random_half();
    pool.fill();
    pool.check_objects();
}

#[test]
fn a_full_pool_of_2_and_1_holds_what_was_planned_and_sleeps_also_after_half_is_replaced() {
    holds_what_was_planned(Filler::new(2, 1, 2));
}

#[test]
#[ignore = "it takes minutes: run `make capacity`"]
fn so_does_one_of_4_and_2() {
    holds_what_was_planned(Filler::new(4, 2, 4));
}

#[test]
#[ignore = "it takes minutes: run `make capacity`"]
fn so_does_a_group_that_is_wider_than_a_stripe() {
    holds_what_was_planned(Filler::new(2, 1, 3));
}
