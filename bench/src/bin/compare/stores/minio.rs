//! MinIO, as six servers with a 4+2 code.

use std::process::Command;

use ebb_e2e::clients::cached;
use ebb_e2e::s3::Client;
use ebb_e2e::shell::{Run, until_true};

use super::{ACCESS_KEY, Peer, SECRET_KEY, door};

/// In a container, MinIO waits for ever for peers at 127.0.0.1. So the namespace's loopback device gets this address too.
const ADDRESS: &str = "10.77.0.1";
const PORTS: [u16; 6] = [9101, 9102, 9103, 9104, 9105, 9106];

impl Peer {
    /// Gives a client for each server.
    pub fn minio() -> (Self, Vec<Client>) {
        Command::new("ip").args(["address", "replace", ADDRESS, "dev", "lo"]).ok();
        let mut peer = Self::new();
        let drives = PORTS.map(|port| format!("http://{ADDRESS}:{port}{}", peer.folder(&port.to_string())));
        let variables = [
            ("MINIO_ROOT_USER", ACCESS_KEY),
            ("MINIO_ROOT_PASSWORD", SECRET_KEY),
            ("MINIO_STORAGE_CLASS_STANDARD", "EC:2"),
            // Without this, it refuses folders on the root file system.
            ("MINIO_CI_CD", "1"),
            ("MINIO_UPDATE", "off"),
            ("MINIO_BROWSER", "off"),
        ];
        for port in PORTS {
            let mut server = Command::new(cached("bin/minio"));
            server.envs(variables).env("HOME", peer.folder("home"));
            peer.run(server.args(["server", "--address", &format!(":{port}")]).args(&drives));
        }
        for port in PORTS {
            peer.until_listening(port);
        }
        let doors = Vec::from(PORTS.map(door));
        until_true("it has a bucket", || matches!(doors[0].put("", "").status, 200 | 409));
        until_true("each server takes writes", || doors.iter().all(|door| door.put("first", "first").status == 200));
        (peer, doors)
    }
}
