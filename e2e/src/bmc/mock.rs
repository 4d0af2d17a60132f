//! A Redfish service and a webhook that misbehave on request, as real BMCs do.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};

use crate::shell::until;

/// The bearer token that a [`Mock`] takes.
pub const TOKEN: &str = "open-sesame";
/// After this many wrong logins in a row, the right one is refused too.
const LOCK_OUT_AFTER: usize = 3;

/// The reset types that a system lists.
#[derive(Clone, Copy, Default)]
pub enum ResetTypes {
    /// `GracefulShutdown`, `On` and `ForceOff`, in its ActionInfo.
    #[default]
    Usual,
    /// Only `On` and `ForceOff`.
    Abrupt,
    /// As on an iLO 4, `PushPowerButton` stands in the place of `GracefulShutdown`.
    PowerButton,
    /// As in a Supermicro's reply, the system's own list has two names run together. Its ActionInfo is right.
    RunTogether,
}

/// Which requests get a 308.
#[derive(Clone, Default)]
pub enum Redirects {
    #[default]
    Never,
    /// As on an iLO, a path without a slash at its end leads to the one with it.
    ToTrailingSlash,
    /// Every request is sent to this location.
    To(String),
}

#[derive(Default)]
pub struct Behaviour {
    pub off: bool,
    /// It accepts these requests, and does nothing.
    pub ignores: Vec<&'static str>,
    pub reset_types: ResetTypes,
    pub redirects: Redirects,
    /// It switches on, and answers that it was on already.
    pub grumbles: bool,
    /// It takes an action, and closes the connection without a reply.
    pub hangs_up: bool,
    /// What the chassis's Power resource says. Its EnvironmentMetrics never have watts.
    pub watts: Option<f64>,
    /// The wrong logins since the last right one.
    pub failed_logins: usize,
    /// Each reset type or action that it was sent, and "session" for each login.
    pub requests: Vec<String>,
    /// Every HTTP request that it has had.
    pub log: Vec<Request>,
}

#[derive(Clone)]
pub struct Request {
    path: String,
    headers: Vec<String>,
    body: Value,
}

impl Request {
    fn read(stream: &TcpStream) -> io::Result<Self> {
        let mut reader = BufReader::new(stream);
        let mut head = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let request_line = head.next().ok_or(io::ErrorKind::UnexpectedEof)?;
        let headers: Vec<String> = head.collect();
        let length: Option<usize> = headers.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        reader.read_exact(&mut body)?;
        let path = request_line.split(' ').nth(1).unwrap_or_default().to_owned();
        Ok(Self { path, headers, body: serde_json::from_slice(&body).unwrap_or_default() })
    }

    /// `line` is the header's name in lower case, a colon, a space and its value.
    pub fn has_header(&self, line: &str) -> bool {
        self.headers.iter().any(|header| header == line)
    }
}

enum Reply {
    Json(Value),
    Refusal { status: u16 },
    Redirect { location: String },
    HangUp,
}

impl Reply {
    fn write(self, mut stream: &TcpStream) -> io::Result<()> {
        let head = match &self {
            Self::Json(_) => "HTTP/1.1 200 ".to_owned(),
            Self::Refusal { status } => format!("HTTP/1.1 {status} "),
            Self::Redirect { location } => format!("HTTP/1.1 308 \r\nlocation: {location}"),
            Self::HangUp => return Ok(()),
        };
        let body = if let Self::Json(body) = self { body.to_string() } else { String::new() };
        let reply = format!("{head}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len());
        stream.write_all(reply.as_bytes())
    }
}

/// One machine's Redfish service, and its webhook at `/hook`.
pub struct Mock {
    pub address: String,
    behaviour: Arc<Mutex<Behaviour>>,
}

impl Mock {
    pub fn start(behaviour: Behaviour) -> Self {
        let behaviour = Arc::new(Mutex::new(behaviour));
        let shared = behaviour.clone();
        let host = listen(move |stream| {
            let request = Request::read(stream)?;
            let reply = shared.lock().unwrap().answer(&request);
            reply.write(stream)
        });
        Self { address: format!("http://{host}"), behaviour }
    }

    pub fn state(&self) -> MutexGuard<'_, Behaviour> {
        self.behaviour.lock().unwrap()
    }

    pub fn until_sent(&self, requests: &[&str]) {
        until("the BMC has had its requests", || {
            let sent = self.state().requests.clone();
            if sent == requests { Ok(()) } else { Err(sent.join(", ")) }
        });
    }
}

/// Starts a server that has no cipher in common with any client, and returns its URL.
pub fn start_outdated_tls() -> String {
    /// A TLS 1.2 record with the fatal alert `handshake_failure`.
    const HANDSHAKE_FAILURE: [u8; 7] = [21, 3, 3, 0, 2, 2, 40];
    let host = listen(|mut stream| {
        let mut record_header = [0; 5];
        stream.read_exact(&mut record_header)?;
        let [.., length_high, length_low] = record_header;
        let mut client_hello = vec![0; usize::from(u16::from_be_bytes([length_high, length_low]))];
        stream.read_exact(&mut client_hello)?;
        stream.write_all(&HANDSHAKE_FAILURE)
    });
    format!("https://{host}")
}

/// Serves one connection after another on loopback, and returns the host and port.
fn listen(serve: impl Fn(&TcpStream) -> io::Result<()> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let host = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            // A client may go away at any time.
            drop(stream.and_then(|stream| serve(&stream)));
        }
    });
    host
}

impl Behaviour {
    /// How many requests for `path` it has had.
    pub fn count(&self, path: &str) -> usize {
        self.log.iter().filter(|request| request.path == path).count()
    }

    fn answer(&mut self, request: &Request) -> Reply {
        self.log.push(request.clone());
        let is_locked = self.failed_logins >= LOCK_OUT_AFTER;
        if is_locked || !request.has_header(&format!("authorization: Bearer {TOKEN}")) {
            self.failed_logins += 1;
            return Reply::Refusal { status: 401 };
        }
        self.failed_logins = 0;

        match &self.redirects {
            Redirects::To(location) => return Reply::Redirect { location: location.clone() },
            Redirects::ToTrailingSlash if !request.path.ends_with('/') => {
                return Reply::Redirect { location: format!("{}/", request.path) };
            }
            _ => {}
        }
        let path = request.path.trim_end_matches('/');
        let action = request.body["ResetType"].as_str().or(request.body["action"].as_str());
        if let ("/reset" | "/hook", Some(action)) = (path, action) {
            return self.act(action);
        }
        if path.contains("Session") {
            self.requests.push("session".into());
        }
        self.resource(path).map_or(Reply::Refusal { status: 404 }, Reply::Json)
    }

    fn act(&mut self, action: &str) -> Reply {
        self.requests.push(action.into());
        let is_ignored = self.ignores.contains(&action);
        self.off = match action {
            _ if is_ignored => self.off,
            "On" => false,
            "PushPowerButton" => !self.off,
            _ => true,
        };
        if self.hangs_up {
            Reply::HangUp
        } else if action == "On" && self.grumbles {
            Reply::Refusal { status: 409 }
        } else {
            Reply::Json(Value::Null)
        }
    }

    fn resource(&self, path: &str) -> Option<Value> {
        let link = |path: &str| json!({"@odata.id": path});
        let power = if self.off { "Off" } else { "On" };
        Some(match path {
            "/hook" => json!({"power": power, "watts": self.watts}),
            "/redfish/v1/Systems" => json!({"Members": [link("/redfish/v1/Systems/1")]}),
            "/redfish/v1/Systems/1" => {
                let actions = json!({"#ComputerSystem.Reset": self.reset_action()});
                json!({"PowerState": power, "Actions": actions, "Links": {"Chassis": [link("/chassis")]}})
            }
            "/info" => {
                let offered = match self.reset_types {
                    ResetTypes::Abrupt => json!(["On", "ForceOff"]),
                    _ => json!(["GracefulShutdown", "On", "ForceOff"]),
                };
                json!({"Parameters": [{"Name": "ResetType", "AllowableValues": offered}]})
            }
            "/chassis" => json!({"EnvironmentMetrics": link("/environment"), "Power": link("/power")}),
            "/environment" => json!({"TemperatureCelsius": {"Reading": 21}}),
            "/power" => json!({"PowerControl": [{"PowerConsumedWatts": self.watts}]}),
            _ => return None,
        })
    }

    fn reset_action(&self) -> Value {
        match self.reset_types {
            ResetTypes::Usual | ResetTypes::Abrupt => json!({"target": "/reset", "@Redfish.ActionInfo": "/info"}),
            ResetTypes::PowerButton => json!({
                "target": "/reset",
                "ResetType@Redfish.AllowableValues": ["On", "ForceOff", "ForceRestart", "Nmi", "PushPowerButton"],
            }),
            ResetTypes::RunTogether => json!({
                "target": "/reset",
                "@Redfish.ActionInfo": "/info",
                "ResetType@Redfish.AllowableValues": ["On", "ForceOff", "GracefulShutdownGracefulRestart"],
            }),
        }
    }
}
