//! The BMC's side of IPMI 2.0's handshake, with habits that OpenIPMI's simulator lacks. It takes no commands.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ring::hmac;

use super::PASSWORD;

/// The start of each packet of a handshake: the RMCP header, and the format of IPMI 2.0.
const PREFIX: [u8; 5] = [6, 0, 0xff, 7, 6];
const HEADER_BYTES: usize = 16;

// The types of the console's messages. A reply's type is one more.
const OPEN_SESSION: u8 = 0x10;
const RAKP_1: u8 = 0x12;
const RAKP_3: u8 = 0x14;

const STATUS_OK: u8 = 0x00;
const INVALID_INTEGRITY_CHECK: u8 = 0x0f;
/// The authentication algorithm of cipher suite 3. Any other is taken for that of suite 17.
const HMAC_SHA1: u8 = 1;

const BMC_ID: [u8; 4] = [1, 2, 3, 4];
const GUID: [u8; 16] = [7; 16];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IpmiHabit {
    Prompt,
    /// It does not answer a proposal of cipher suite 3.
    SilentOnSuite3,
    /// It holds its reply to the first RAKP 1 until another RAKP 1 comes, for which it draws a fresh nonce.
    LateRakp2,
}

pub struct IpmiMock {
    /// Its UDP port on 127.0.0.1.
    pub port: u16,
    logins: Arc<AtomicUsize>,
}

impl IpmiMock {
    pub fn start(habit: IpmiHabit) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let port = socket.local_addr().unwrap().port();
        let logins = Arc::new(AtomicUsize::new(0));
        let server = Server { socket, habit, logins: logins.clone(), session: Session::default(), held: None };
        std::thread::spawn(move || server.run());
        Self { port, logins }
    }

    /// How many logins have been tried, whether right or wrong.
    pub fn logins(&self) -> usize {
        self.logins.load(Ordering::SeqCst)
    }
}

/// The latest handshake.
#[derive(Default)]
struct Session {
    algorithm: u8,
    console_id: Vec<u8>,
    console_nonce: Vec<u8>,
    bmc_nonce: [u8; 16],
    /// The role, the length of the username, and the username.
    user: Vec<u8>,
}

impl Session {
    fn open(request: &[u8]) -> Self {
        Self { algorithm: request[12], console_id: request[4..8].to_vec(), ..Self::default() }
    }

    fn open_session_response(&self, request: &[u8]) -> Vec<u8> {
        let algorithms = &request[8..];
        self.reply(OPEN_SESSION, STATUS_OK, &[&BMC_ID, algorithms])
    }

    fn rakp_2(&mut self, rakp_1: &[u8]) -> Vec<u8> {
        self.console_nonce = rakp_1[8..24].to_vec();
        self.user = vec![rakp_1[24]];
        self.user.extend(&rakp_1[27..]);
        self.bmc_nonce = rand::random();
        let signed: [&[u8]; 6] = [&self.console_id, &BMC_ID, &self.console_nonce, &self.bmc_nonce, &GUID, &self.user];
        let proof = self.sign(PASSWORD.as_bytes(), &signed);
        self.reply(RAKP_1, STATUS_OK, &[&self.bmc_nonce, &GUID, &proof])
    }

    fn rakp_4(&self, rakp_3: &[u8]) -> Vec<u8> {
        let expected_proof = self.sign(PASSWORD.as_bytes(), &[&self.bmc_nonce, &self.console_id, &self.user]);
        if rakp_3[8..] != expected_proof[..] {
            return self.reply(RAKP_3, INVALID_INTEGRITY_CHECK, &[]);
        }
        let session_key = self.sign(PASSWORD.as_bytes(), &[&self.console_nonce, &self.bmc_nonce, &self.user]);
        let mut key_check = self.sign(&session_key, &[&self.console_nonce, &BMC_ID, &GUID]);
        key_check.truncate(if self.algorithm == HMAC_SHA1 { 12 } else { 16 });
        self.reply(RAKP_3, STATUS_OK, &[&key_check])
    }

    fn sign(&self, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        let hash = if self.algorithm == HMAC_SHA1 { hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY } else { hmac::HMAC_SHA256 };
        hmac::sign(&hmac::Key::new(hash, key), &parts.concat()).as_ref().to_vec()
    }

    /// The packet that answers a message of the type `request_kind`.
    fn reply(&self, request_kind: u8, status: u8, fields: &[&[u8]]) -> Vec<u8> {
        let mut payload = vec![0, status, 0, 0];
        payload.extend(&self.console_id);
        payload.extend(fields.concat());

        let mut packet = PREFIX.to_vec();
        packet.push(request_kind + 1);
        // The session id and the sequence number are zero throughout a handshake.
        packet.extend([0u8; 8]);
        packet.extend((payload.len() as u16).to_le_bytes());
        packet.extend(payload);
        packet
    }
}

struct Datagram {
    to: SocketAddr,
    packet: Vec<u8>,
}

struct Server {
    socket: UdpSocket,
    habit: IpmiHabit,
    logins: Arc<AtomicUsize>,
    session: Session,
    /// The reply that is late.
    held: Option<Datagram>,
}

impl Server {
    fn run(mut self) {
        let mut buffer = [0; 1024];
        while let Ok((len, console)) = self.socket.recv_from(&mut buffer) {
            let (header, payload) = buffer[..len].split_at(HEADER_BYTES);
            self.answer(header[PREFIX.len()], payload, console);
        }
    }

    fn answer(&mut self, kind: u8, payload: &[u8], console: SocketAddr) {
        match kind {
            OPEN_SESSION => {
                let session = Session::open(payload);
                if self.habit == IpmiHabit::SilentOnSuite3 && session.algorithm == HMAC_SHA1 {
                    return;
                }
                self.send(Datagram { to: console, packet: session.open_session_response(payload) });
                self.session = session;
            }
            RAKP_1 => {
                let is_first = self.logins.fetch_add(1, Ordering::SeqCst) == 0;
                let reply = Datagram { to: console, packet: self.session.rakp_2(payload) };
                if self.habit == IpmiHabit::LateRakp2 && is_first {
                    self.held = Some(reply);
                    return;
                }
                if let Some(late) = self.held.take() {
                    self.send(late);
                }
                self.send(reply);
            }
            // With any other status, the console has given up.
            RAKP_3 if payload[1] == STATUS_OK => {
                self.send(Datagram { to: console, packet: self.session.rakp_4(payload) });
            }
            _ => {}
        }
    }

    fn send(&self, datagram: Datagram) {
        self.socket.send_to(&datagram.packet, datagram.to).unwrap();
    }
}
