//! BMCs to test against: sushy-tools, OpenIPMI's simulator, and mocks with the habits of real ones.

mod ipmi;
mod mock;

use std::fs;
use std::net::{TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

pub use self::ipmi::{IpmiHabit, IpmiMock};
pub use self::mock::{Behaviour, Mock, Redirects, Request, ResetTypes, TOKEN, start_outdated_tls};
use crate::shell::{Background, Run, free_port, quietly, repository, until};

pub const USER: &str = "ebb";
pub const PASSWORD: &str = "sesame";

fn sushy_programs() -> PathBuf {
    PathBuf::from(std::env::var_os("EBB_CACHE").expect("run these tests through make")).join("sushy/bin")
}

/// [`PASSWORD`] in bcrypt.
pub fn password_hash() -> String {
    let hash = "import bcrypt, sys; print(bcrypt.hashpw(sys.argv[1].encode(), bcrypt.gensalt(4)).decode())";
    Command::new(sushy_programs().join("python")).args(["-c", hash, PASSWORD]).ok().trim().into()
}

/// Leaves `key` and `crt` in `dir`, and gives the latter.
pub fn sign_self(dir: &Path) -> String {
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out crt";
    Command::new("openssl").args(request.split(' ')).current_dir(dir).ok();
    fs::read_to_string(dir.join("crt")).unwrap()
}

/// sushy-tools' emulator with one system, behind basic authentication and a certificate that it signed itself.
pub struct Sushy {
    pub address: String,
    pub certificate: String,
    _process: Background,
}

impl Sushy {
    pub fn start(dir: &Path) -> Self {
        fs::create_dir(dir).unwrap();
        fs::write(dir.join("users"), format!("{USER}:{}\n", password_hash())).unwrap();
        let system = json!([{"uuid": "27946b59-9e44-4fa7-8e91-f3527a1ef094", "name": "machine", "power_state": "On", "nics": []}]);
        let settings = format!(
            "SUSHY_EMULATOR_FAKE_SYSTEMS = {system}\nSUSHY_EMULATOR_AUTH_FILE = {}\nSUSHY_EMULATOR_STATE_DIR = {}\n",
            json!(dir.join("users")),
            json!(dir)
        );
        fs::write(dir.join("settings"), settings).unwrap();
        let certificate = sign_self(dir);
        let port = free_port();
        let mut emulator = Command::new(sushy_programs().join("sushy-emulator"));
        emulator.args([
            "--fake",
            "-i",
            "127.0.0.1",
            "-p",
            &port.to_string(),
            "--ssl-certificate=crt",
            "--ssl-key=key",
            "--config",
        ]);
        let process = quietly(emulator.arg(dir.join("settings")).current_dir(dir));
        until("the emulator listens", || TcpStream::connect(("127.0.0.1", port)));
        Self { address: format!("https://127.0.0.1:{port}"), certificate, _process: process }
    }
}

/// `ipmi_sim`, in front of `e2e/cluster/chassis`.
pub struct IpmiSim {
    pub address: String,
    _process: Background,
    _dir: tempfile::TempDir,
}

impl IpmiSim {
    /// `simulator` runs `ipmi_sim` where `host` is an address of its own.
    pub fn start(mut simulator: Command, host: &str, machine: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let lan = format!(
            "name \"bmc\"\nset_working_mc 0x20\nstartlan 1\naddr {host} {port}\npriv_limit admin\n\
             guid a123456789abcdefa123456789abcdef\nendlan\nchassis_control \"{} {machine}\"\n\
             user 2 true \"{USER}\" \"{PASSWORD}\" admin 4 md5\n",
            repository().join("e2e/cluster/chassis").display()
        );
        fs::write(dir.path().join("lan"), lan).unwrap();
        fs::write(
            dir.path().join("commands"),
            "mc_setbmc 0x20\nmc_add 0x20 0 no-device-sdrs 0x23 9 8 0x9f 0x1291 0xf02\nmc_enable 0x20\n",
        )
        .unwrap();
        simulator
            .args(["-n", "-c"])
            .arg(dir.path().join("lan"))
            .arg("-f")
            .arg(dir.path().join("commands"))
            .arg("-s")
            .arg(dir.path());
        Self { address: format!("{host}:{port}"), _process: quietly(&mut simulator), _dir: dir }
    }
}
