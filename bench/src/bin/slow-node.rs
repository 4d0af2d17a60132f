//! What one node of eight, stopped for 2.9 s in every 3, costs the clients of the other seven. See docs/performance.md.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{scope, sleep};
use std::time::Duration;

use ebb_e2e::embedded::{Embedded, pid, stutter};
use ebb_e2e::s3::Client;
use ebb_e2e::site::{Site, nodes};
use serde_json::json;

const OBJECTS: u64 = 1000;
const BODY: [u8; 4096] = [b'x'; 4096];
const WINDOW: Duration = Duration::from_secs(5);
const HEALTHY_WINDOWS: u32 = 4;
const SLOW_WINDOWS: u32 = 9;

#[derive(Default)]
struct Successes {
    puts: AtomicU64,
    gets: AtomicU64,
}

/// Requests a second.
struct Rates {
    puts: f64,
    gets: f64,
}

impl Successes {
    fn rates_over(&self, time: Duration) -> Rates {
        self.puts.store(0, Ordering::Relaxed);
        self.gets.store(0, Ordering::Relaxed);
        sleep(time);
        let rate = |count: &AtomicU64| count.load(Ordering::Relaxed) as f64 / time.as_secs_f64();
        Rates { puts: rate(&self.puts), gets: rate(&self.gets) }
    }
}

fn repeat(is_over: &AtomicBool, successes: &AtomicU64, request: impl Fn(u64) -> u16) {
    while !is_over.load(Ordering::Relaxed) {
        if request(rand::random_range(0..OBJECTS)) == 200 {
            successes.fetch_add(1, Ordering::Relaxed);
        }
    }
}

fn main() {
    let site = Embedded::empty();
    let mut manifest = site.pool_manifest(0);
    manifest["spec"]["nodes"]["fundamental"] = json!(8);
    manifest["spec"]["repair"] = json!({});
    site.create(&manifest);
    let pool = site.get("pool/lake");
    let fundamental = nodes(&pool, "set", "Fundamental");
    let clients: Vec<Client> = fundamental[1..].iter().map(|node| site.s3_at("logs", node)).collect();
    (0..OBJECTS).for_each(|number| drop(clients[0].put(&format!("read-{number}"), BODY).expect(200)));

    let successes = Successes::default();
    let is_over = AtomicBool::new(false);
    scope(|scope| {
        for s3 in &clients {
            scope.spawn(|| repeat(&is_over, &successes.puts, |it| s3.put(&format!("written-{it}"), BODY).status));
            scope.spawn(|| repeat(&is_over, &successes.gets, |it| s3.get(&format!("read-{it}")).status));
        }
        let healthy = successes.rates_over(HEALTHY_WINDOWS * WINDOW);
        println!("healthy: {:.0} PUTs and {:.0} GETs a second", healthy.puts, healthy.gets);
        scope.spawn(|| stutter(pid(fundamental[0]), &is_over));
        for window in 1..=SLOW_WINDOWS {
            let Rates { puts, gets } = successes.rates_over(WINDOW);
            let end = (window * WINDOW).as_secs();
            println!("up to {end:2} s: PUT {:.2} and GET {:.2} of that", puts / healthy.puts, gets / healthy.gets);
        }
        is_over.store(true, Ordering::Relaxed);
    });
}
