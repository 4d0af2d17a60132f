//! Starting each store so that it bears two lost nodes, and syncs before it replies.

mod garage;
mod minio;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};

use ebb_e2e::clients::cached;
use ebb_e2e::embedded::Embedded;
use ebb_e2e::release::Release;
use ebb_e2e::s3::Client;
use ebb_e2e::shell::{Background, Run, until_true};
use ebb_e2e::site::{Site, nodes, resource};
use serde_json::json;
use tempfile::TempDir;

/// The other stores' key, in the form that Garage requires.
const ACCESS_KEY: &str = "GK000000000000000000000000";
const SECRET_KEY: &str = "0000000000000000000000000000000000000000000000000000000000000001";

pub struct Ebb {
    pub site: Embedded,
    /// One for each node that serves.
    pub doors: Vec<Client>,
}

impl Ebb {
    pub fn start() -> Self {
        Self::start_as(Release::Current)
    }

    pub fn start_as(release: Release) -> Self {
        let site = Embedded::starting_from(release);
        let spec = json!({
            "redundancy": {"erasure": {"data": 4, "parity": 2}},
            "nodes": {"fundamental": 4, "failureDomain": "None"},
            "storage": {"size": "1Ti"},
        });
        site.create(&resource("StoragePool", "lake", spec));
        let doors =
            nodes(&site.get("pool/lake"), "set", "Fundamental").iter().map(|it| site.s3_at("logs", it)).collect();
        Self { site, doors }
    }

    /// A pool whose parity no ingest wakes.
    pub fn start_with_parity_asleep() -> Self {
        let ebb = Self::start();
        ebb.site.set("storage", "encodeOnArrivalFrom", json!("1Gi"));
        ebb.site.at_rest();
        ebb
    }

    pub fn is_parity_awake(&self) -> bool {
        nodes(&self.site.get("pool/lake"), "set", "Extended").iter().all(|node| node["state"] == "Awake")
    }

    pub fn pids(&self) -> Vec<u32> {
        vec![self.site.operator()]
    }
}

/// Another store's processes, with their folder.
pub struct Peer {
    processes: Vec<Background>,
    pub dir: TempDir,
}

impl Peer {
    fn new() -> Self {
        Self { processes: Vec::new(), dir: tempfile::Builder::new().prefix("ebb-peer-").tempdir().unwrap() }
    }

    fn folder(&self, name: &str) -> String {
        let path = self.dir.path().join(name);
        fs::create_dir_all(&path).unwrap();
        path.display().to_string()
    }

    fn log(&self) -> File {
        File::options().create(true).append(true).open(self.dir.path().join("log")).unwrap()
    }

    fn run(&mut self, command: &mut Command) {
        let command = command.current_dir(&self.dir).stdin(Stdio::null()).stdout(self.log()).stderr(self.log());
        self.processes.push(Background(command.spawn().unwrap()));
    }

    fn until_listening(&mut self, port: u16) {
        until_true(&format!("port {port} is served"), || {
            assert!(self.processes.iter_mut().all(|it| it.0.try_wait().unwrap().is_none()), "a process has ended");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
    }

    pub fn pids(&self) -> Vec<u32> {
        self.processes.iter().map(|process| process.0.id()).collect()
    }

    pub fn seaweed() -> (Self, Vec<Client>) {
        let weed = |words: String| {
            let mut command = Command::new(cached("bin/weed"));
            command.arg("-logtostderr").args(words.split(' '));
            command
        };
        let mut peer = Self::new();
        let local = "-ip=127.0.0.1 -master=127.0.0.1:9333";
        let options = "-ip=127.0.0.1 -peers=none -telemetry=false -defaultReplication=002";
        peer.run(&mut weed(format!("master {options} -mdir={}", peer.folder("master"))));
        peer.until_listening(9333);
        for port in 8081..8085 {
            peer.run(&mut weed(format!(
                "volume {local} -port={port} -max=100 -dir={}",
                peer.folder(&port.to_string())
            )));
            peer.until_listening(port);
        }
        let credentials = json!([{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}]);
        let identities = json!({"identities": [{"name": "bench", "credentials": credentials, "actions": ["Admin"]}]});
        fs::write(peer.dir.path().join("s3.json"), identities.to_string()).unwrap();
        peer.run(&mut weed(format!("filer {local} -s3 -s3.config=s3.json -defaultStoreDir={}", peer.folder("filer"))));
        peer.until_listening(8333);
        let script = "fs.configure -locationPrefix=/buckets/ -fsync -apply\ns3.bucket.create -name logs\n";
        let said = weed("shell -master=127.0.0.1:9333 -filer=127.0.0.1:8888".into()).fed(script);
        assert!(said.replace(' ', "").contains(r#""fsync":true"#), "{said}");
        let door = door(8333);
        until_true("it takes writes", || door.put("first", "first").status == 200);
        (peer, vec![door])
    }

    /// It serves the files that [`Peer::place`] gives it.
    pub fn nginx() -> (Self, Client) {
        let mut peer = Self::new();
        let root = peer.folder("");
        let paths =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path {root};")).concat();
        let settings = format!(
            "daemon off; user root; worker_processes auto; pid {root}/pid; events {{}} http {{ {paths}
             sendfile on; access_log off; keepalive_requests 1000000; server {{ listen 127.0.0.1:8000; root {root}; }} }}"
        );
        fs::write(peer.dir.path().join("nginx.conf"), settings).unwrap();
        peer.run(Command::new("nginx").args(["-e", "stderr", "-p", &root, "-c", "nginx.conf"]));
        peer.until_listening(8000);
        (peer, door(8000))
    }

    pub fn place(&self, key: &str, body: &[u8]) {
        let path = self.dir.path().join("logs").join(key);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, body)).unwrap();
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            Vec::from_iter(log.lines().rev().take(30)).iter().rev().for_each(|line| eprintln!("{line:.300}"));
        }
        // Some take many seconds to stop in good order. nginx must, or it would leave its workers behind.
        if self.processes.len() > 1 {
            self.processes.iter_mut().for_each(|process| drop(process.0.kill()));
        }
    }
}

fn door(port: u16) -> Client {
    let endpoint = format!("http://127.0.0.1:{port}");
    let variables =
        [("AWS_ENDPOINT_URL", &*endpoint), ("AWS_ACCESS_KEY_ID", ACCESS_KEY), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY)];
    Client::new(&variables.map(|(name, value)| (name.into(), value.into())).into(), "logs")
}

/// A NameNode, four DataNodes, and one client that stays running, so that its code is compiled.
pub struct Hadoop(pub Peer);

impl Hadoop {
    pub fn start(random: &[u8]) -> Self {
        let mut peer = Peer::new();
        ["hdfs", "datanode", "static"].iter().for_each(|name| drop(peer.folder(&format!("webapps/{name}"))));
        let root = peer.folder("");
        let settings = [
            ("fs.defaultFS", "hdfs://127.0.0.1:8020"),
            ("hadoop.tmp.dir", &format!("{root}/${{node}}")),
            ("dfs.datanode.synconclose", "true"),
            ("dfs.datanode.hostname", "127.0.0.1"),
            ("dfs.datanode.address", "127.0.0.1:0"),
            ("dfs.datanode.http.address", "127.0.0.1:0"),
            ("dfs.datanode.ipc.address", "127.0.0.1:0"),
            ("dfs.namenode.datanode.registration.ip-hostname-check", "false"),
        ];
        let settings =
            settings.map(|(name, value)| format!("<property><name>{name}</name><value>{value}</value></property>"));
        for name in ["core-site.xml", "hdfs-site.xml"] {
            fs::write(peer.dir.path().join(name), format!("<configuration>{}</configuration>", settings.concat()))
                .unwrap();
        }
        fs::write(peer.dir.path().join("random"), random).unwrap();
        let mut hosts = fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
        hosts.insert_str(0, "127.0.0.1 localhost ");
        fs::write(peer.dir.path().join("hosts"), hosts).unwrap();

        let java = |node: &str, class: &str| {
            let mut java = Command::new("java");
            let paths = [Path::new(&root), &cached("hdfs"), &cached("hdfs/*")].map(Path::to_owned);
            java.args([format!("-Dnode={node}"), format!("-Djdk.net.hosts.file={root}/hosts")]);
            java.arg("-cp").arg(std::env::join_paths(paths).unwrap()).arg(class).current_dir(&root);
            java
        };
        let server = |node: &str, class| java(node, &format!("org.apache.hadoop.hdfs.server.{class}"));
        server("name", "namenode.NameNode").arg("-format").ok();
        peer.run(&mut server("name", "namenode.NameNode"));
        (0..4).for_each(|number| peer.run(&mut server(&format!("data{number}"), "datanode.DataNode")));
        peer.until_listening(8020);
        let client = java("client", "Hdfs").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(peer.log()).spawn();
        peer.processes.push(Background(client.unwrap()));
        let mut hadoop = Self(peer);
        until_true("the DataNodes have joined", || hadoop.ask("nodes") == "4");
        hadoop
    }

    /// `bench/peers/Hdfs.java` has the commands.
    pub fn ask(&mut self, command: &str) -> String {
        let client = &mut self.0.processes.last_mut().unwrap().0;
        let mut answer = String::new();
        writeln!(client.stdin.as_mut().unwrap(), "{command}").unwrap();
        assert!(
            BufReader::new(client.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap() > 0,
            "{command} failed"
        );
        answer.trim().into()
    }
}
