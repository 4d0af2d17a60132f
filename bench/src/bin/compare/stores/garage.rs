//! Garage, as four nodes that keep three copies.

use std::fs;
use std::process::Command;

use ebb_e2e::clients::cached;
use ebb_e2e::s3::Client;
use ebb_e2e::shell::{Run, until_true};

use super::{ACCESS_KEY, Peer, SECRET_KEY, door};

/// The S3 ports. Each node takes the others' calls on the port after its own.
const PORTS: [u16; 4] = [3900, 3910, 3920, 3930];

fn settings(port: u16) -> String {
    let rpc_port = port + 1;
    format!(
        r#"
        metadata_dir = "{port}/meta"
        data_dir = "{port}/data"
        replication_factor = 3
        metadata_fsync = true
        data_fsync = true
        compression_level = "none"
        rpc_bind_addr = "127.0.0.1:{rpc_port}"
        rpc_public_addr = "127.0.0.1:{rpc_port}"
        rpc_secret = "{SECRET_KEY}"

        [s3_api]
        s3_region = "us-east-1"
        api_bind_addr = "127.0.0.1:{port}"
        "#
    )
}

impl Peer {
    /// Gives a client for each node.
    pub fn garage() -> (Self, Vec<Client>) {
        let mut peer = Self::new();
        let dir = peer.dir.path().to_owned();
        let garage = |port: u16, words: &str| {
            let mut command = Command::new(cached("bin/garage"));
            command.env("RUST_LOG", "warn").current_dir(&dir);
            command.args(["--config", &format!("{port}.toml")]).args(words.split(' '));
            command
        };
        let first = PORTS[0];
        for port in PORTS {
            fs::write(dir.join(format!("{port}.toml")), settings(port)).unwrap();
            peer.run(&mut garage(port, "server"));
            peer.until_listening(port);

            let address = garage(port, "node id --quiet").ok();
            let (id, _) = address.split_once('@').unwrap();
            for earlier in PORTS.into_iter().filter(|&other| other < port) {
                garage(earlier, &format!("node connect {}", address.trim())).ok();
            }
            garage(first, &format!("layout assign --zone {port} --capacity 1T {id}")).ok();
        }
        garage(first, "layout apply --version 1").ok();
        until_true("it has a bucket", || garage(first, "bucket create logs").finish(b"").status.success());
        garage(first, &format!("key import --yes {ACCESS_KEY} {SECRET_KEY}")).ok();
        garage(first, &format!("bucket allow --read --write logs --key {ACCESS_KEY}")).ok();
        let doors = Vec::from(PORTS.map(door));
        until_true("each node takes writes", || doors.iter().all(|door| door.put("first", "first").status == 200));
        (peer, doors)
    }
}
