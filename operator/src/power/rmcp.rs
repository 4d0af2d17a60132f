//! An IPMI 2.0 session over UDP, signed and encrypted with cipher suite 3 or 17.
//!
//! The `ipmi-rs` crate cannot close a session, and a BMC has room for only a few.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use aes::Aes128;
use cbc::cipher::block_padding::NoPadding;
use cbc::cipher::{BlockDecryptMut, BlockEncryptMut, KeyIvInit};
use ring::hmac;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::error::with_causes;

/// The start of every packet.
const RMCP_HEADER: [u8; 4] = [RMCP_VERSION_1, RESERVED, NO_ACKNOWLEDGEMENT, IPMI_CLASS];
const RMCP_VERSION_1: u8 = 6;
const NO_ACKNOWLEDGEMENT: u8 = 0xff;
const IPMI_CLASS: u8 = 7;
/// The format of a session header in IPMI 2.0.
const RMCP_PLUS: u8 = 6;
/// The session id of the packets that open a session.
const NO_SESSION: SessionId = [0; 4];

// Payload types. In the handshake, a reply's type is one more than its request's.
/// An IPMI message that is encrypted and signed.
const SEALED: u8 = 0xc0;
const OPEN_SESSION: u8 = 0x10;
const RAKP_1: u8 = 0x12;
const RAKP_3: u8 = 0x14;

/// The tag that a BMC echoes in its reply. With one request at a time, it need not vary.
const TAG: u8 = 0;
const RESERVED: u8 = 0;

// Status codes of the handshake.
const STATUS_OK: u8 = 0x00;
const NO_RESOURCES: u8 = 0x01;
const INVALID_ROLE: u8 = 0x09;
const UNAUTHORIZED_ROLE: u8 = 0x0a;
const NO_RESOURCES_AT_ROLE: u8 = 0x0b;
const UNAUTHORIZED_NAME: u8 = 0x0d;
const INVALID_INTEGRITY_CHECK: u8 = 0x0f;

// The addresses in an IPMI message.
const BMC_ADDRESS: u8 = 0x20;
const CONSOLE_ADDRESS: u8 = 0x81;

// The network function for sessions, and two of its commands.
const APP: u8 = 0x06;
const SET_PRIVILEGE: Command = Command { function: APP, code: 0x3b };
const CLOSE_SESSION: Command = Command { function: APP, code: 0x3c };
/// The completion code of a command that has succeeded.
const COMPLETED: u8 = 0x00;

/// The privilege level that may switch a machine.
const OPERATOR: u8 = 3;
const LOOK_UP_BY_NAME_ONLY: u8 = 0x10;
const ROLE: u8 = LOOK_UP_BY_NAME_ONLY | OPERATOR;

/// What a session's key signs to give the key for signatures, and the key for encryption.
const INTEGRITY_KEY_SEED: [u8; 20] = [1; 20];
const CIPHER_KEY_SEED: [u8; 20] = [2; 20];

const MAX_USERNAME_BYTES: usize = 16;
const MAX_PASSWORD_BYTES: usize = 20;
const AES_BLOCK_BYTES: usize = 16;

/// How often a command is sent in an open session, and how long each try waits for the reply.
const TRIES: usize = 3;
const PATIENCE: Duration = Duration::from_secs(2);
/// How long each reply is awaited in the first, second and third attempt at the handshake.
const HANDSHAKE_PATIENCE: [Duration; 3] = [Duration::from_secs(2), Duration::from_secs(3), Duration::from_secs(5)];

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("IPMI takes a username of {MAX_USERNAME_BYTES} bytes and a password of {MAX_PASSWORD_BYTES}")]
    LoginTooLong,
    #[error("its address does not resolve")]
    Unresolved,
    #[error(transparent)]
    Socket(#[from] io::Error),
    /// There is a cause if the network has reported one, such as a closed port.
    #[error("its BMC does not answer")]
    NoAnswer(#[source] Option<io::Error>),
    #[error("{}", describe_refusal(*status))]
    SessionRefused { status: u8 },
    #[error("its BMC's reply is cut short")]
    ShortReply,
    #[error("its BMC has another session key")]
    OtherSessionKey,
    #[error("the command ended with the code {completion_code:#04x}")]
    CommandFailed { completion_code: u8 },
}

impl Error {
    /// Whether the BMC has refused the username or the password.
    pub fn is_login_refused(&self) -> bool {
        matches!(self, Self::SessionRefused { status: UNAUTHORIZED_NAME | INVALID_INTEGRITY_CHECK })
    }
}

type Result<T> = std::result::Result<T, Error>;

fn describe_refusal(status: u8) -> String {
    match status {
        NO_RESOURCES | NO_RESOURCES_AT_ROLE => "its BMC has no room for another session".into(),
        INVALID_ROLE | UNAUTHORIZED_ROLE => "the user is not an operator of its BMC".into(),
        UNAUTHORIZED_NAME | INVALID_INTEGRITY_CHECK => "its BMC refused the username or password".into(),
        _ => format!("its BMC refused a session with cipher suite 3 or 17, with status {status:#04x}"),
    }
}

/// Each side has its own id for a session. IPMI calls this side the console.
type SessionId = [u8; 4];
type Nonce = [u8; 16];

#[derive(Clone, Copy)]
pub(super) struct Login<'a> {
    pub username: &'a str,
    pub password: &'a str,
}

#[derive(Clone, Copy)]
pub(super) struct Command {
    /// The network function, which is the group that the command belongs to.
    pub function: u8,
    pub code: u8,
}

struct CipherSuite {
    /// IPMI's number for the algorithm of the handshake.
    authentication: u8,
    /// IPMI's number for the algorithm that signs packets.
    integrity: u8,
    hash: &'static hmac::Algorithm,
    signature_bytes: usize,
}

/// Suites 3 and 17, in the order in which they are tried.
static SUITES: [CipherSuite; 2] = [
    CipherSuite { authentication: 1, integrity: 1, hash: &hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, signature_bytes: 12 },
    CipherSuite { authentication: 3, integrity: 4, hash: &hmac::HMAC_SHA256, signature_bytes: 16 },
];

impl CipherSuite {
    /// The suite as an Open Session request proposes it.
    fn proposal(&self) -> Vec<u8> {
        const AUTHENTICATION: u8 = 0;
        const INTEGRITY: u8 = 1;
        const CONFIDENTIALITY: u8 = 2;
        const AES_CBC_128: u8 = 1;
        const RECORD_BYTES: u8 = 8;
        let record =
            |purpose, algorithm| [purpose, RESERVED, RESERVED, RECORD_BYTES, algorithm, RESERVED, RESERVED, RESERVED];
        [
            record(AUTHENTICATION, self.authentication),
            record(INTEGRITY, self.integrity),
            record(CONFIDENTIALITY, AES_CBC_128),
        ]
        .concat()
    }

    /// The HMAC of `parts`, joined.
    fn sign(&self, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        hmac::sign(&hmac::Key::new(*self.hash, key), &parts.concat()).as_ref().to_vec()
    }
}

pub(super) struct Session {
    socket: UdpSocket,
    /// The BMC's id for the session.
    id: SessionId,
    /// The number of the last packet that was sent.
    sequence: u32,
    integrity_key: hmac::Key,
    signature_bytes: usize,
    cipher_key: [u8; 16],
}

fn packet(kind: u8, session: SessionId, sequence: u32, payload: &[u8]) -> Vec<u8> {
    let mut packet = RMCP_HEADER.to_vec();
    packet.extend([RMCP_PLUS, kind]);
    packet.extend(session);
    packet.extend(sequence.to_le_bytes());
    packet.extend((payload.len() as u16).to_le_bytes());
    packet.extend(payload);
    packet
}

/// The payload of a [`packet`], if it is of this `kind`.
fn payload(packet: &[u8], kind: u8) -> Option<&[u8]> {
    let (header, rest) = packet.split_first_chunk::<16>()?;
    let [_, _, _, _, format, found_kind, .., length_low, length_high] = *header;
    if format != RMCP_PLUS || found_kind != kind {
        return None;
    }
    rest.get(..u16::from_le_bytes([length_low, length_high]).into())
}

/// `bytes`, and one more that makes their sum zero.
fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    let checksum = bytes.iter().fold(0u8, |sum, byte| sum.wrapping_sub(*byte));
    [bytes, &[checksum]].concat()
}

/// An IPMI request. The two low bits beside the function and the sequence number are a logical unit, always 0.
fn request_message(command: Command, sequence: u8, data: &[u8]) -> Vec<u8> {
    let header = [BMC_ADDRESS, command.function << 2];
    let mut body = vec![CONSOLE_ADDRESS, sequence << 2, command.code];
    body.extend(data);
    [with_checksum(&header), with_checksum(&body)].concat()
}

/// The answer to a [`request_message`].
struct Response {
    /// The sequence number of the request.
    sequence: u8,
    command_code: u8,
    completion_code: u8,
    data: Vec<u8>,
}

impl Response {
    fn parse(message: &[u8]) -> Option<Self> {
        let ([_to, _function, _header_checksum], body) = message.split_first_chunk()?;
        let [_from, sequence_and_unit, command_code, completion_code, data @ .., _checksum] = body else { return None };
        Some(Self {
            sequence: sequence_and_unit >> 2,
            command_code: *command_code,
            completion_code: *completion_code,
            data: data.to_vec(),
        })
    }
}

/// The console's messages in the handshake, in their order. RAKP is IPMI's key exchange.
enum Handshake<'a> {
    OpenSession { console_id: SessionId, suite: &'a CipherSuite },
    Rakp1 { bmc_id: SessionId, console_nonce: Nonce, username: &'a str },
    Rakp3 { bmc_id: SessionId, status: u8, proof: &'a [u8] },
}

impl Handshake<'_> {
    fn kind(&self) -> u8 {
        match self {
            Self::OpenSession { .. } => OPEN_SESSION,
            Self::Rakp1 { .. } => RAKP_1,
            Self::Rakp3 { .. } => RAKP_3,
        }
    }

    fn to_packet(&self) -> Vec<u8> {
        let mut body = vec![TAG];
        match *self {
            Self::OpenSession { console_id, suite } => {
                body.extend([OPERATOR, RESERVED, RESERVED]);
                body.extend(console_id);
                body.extend(suite.proposal());
            }
            Self::Rakp1 { bmc_id, console_nonce, username } => {
                body.extend([RESERVED; 3]);
                body.extend(bmc_id);
                body.extend(console_nonce);
                body.extend([ROLE, RESERVED, RESERVED]);
                body.push(username.len() as u8);
                body.extend(username.as_bytes());
            }
            Self::Rakp3 { bmc_id, status, proof } => {
                body.extend([status, RESERVED, RESERVED]);
                body.extend(bmc_id);
                body.extend(proof);
            }
        }
        packet(self.kind(), NO_SESSION, 0, &body)
    }

    /// Sends the message, and returns what follows the console's session id in the BMC's reply.
    ///
    /// The message is sent only once. A BMC may draw a new nonce for a repeated one, and its late reply to the first
    /// would then make the password seem wrong.
    async fn send(&self, socket: &UdpSocket, patience: Duration) -> Result<Vec<u8>> {
        let accept = |reply: &[u8]| match payload(reply, self.kind() + 1)? {
            // Two more bytes and the console's session id follow the status.
            [_tag, STATUS_OK, _, _, _, _, _, _, rest @ ..] => Some(Ok(rest.to_vec())),
            [_tag, status, ..] => Some(Err(Error::SessionRefused { status: *status })),
            _ => None,
        };
        exchange(socket, &self.to_packet(), patience, accept).await?
    }
}

/// The BMC's reply to [`Handshake::Rakp1`].
struct Rakp2<'a> {
    nonce: &'a Nonce,
    guid: &'a [u8; 16],
    /// The BMC's proof that it knows the password.
    proof: &'a [u8],
}

impl<'a> Rakp2<'a> {
    fn parse(reply: &'a [u8]) -> Option<Self> {
        let (nonce, rest) = reply.split_first_chunk()?;
        let (guid, proof) = rest.split_first_chunk()?;
        Some(Self { nonce, guid, proof })
    }
}

/// Sends `request`, and waits for a datagram that `accept` takes.
async fn exchange<T>(
    socket: &UdpSocket,
    request: &[u8],
    patience: Duration,
    accept: impl Fn(&[u8]) -> Option<T>,
) -> Result<T> {
    let mut buffer = [0; 1024];
    socket.send(request).await?;
    let receive = async {
        loop {
            let len = socket.recv(&mut buffer).await?;
            if let Some(reply) = accept(&buffer[..len]) {
                return Ok(reply);
            }
        }
    };
    let Ok(reply) = timeout(patience, receive).await else { return Err(Error::NoAnswer(None)) };
    reply.map_err(|error: io::Error| Error::NoAnswer(Some(error)))
}

async fn connect(remote: SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind(if remote.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
    socket.connect(remote).await?;
    Ok(socket)
}

/// A session that the BMC has agreed to open, and in which nobody has logged in yet.
struct Agreement {
    socket: UdpSocket,
    suite: &'static CipherSuite,
    console_id: SessionId,
    bmc_id: SessionId,
}

impl Agreement {
    /// Proposes each suite in turn, until the BMC takes one. Some BMCs ignore a suite instead of refusing it.
    async fn reach(remote: SocketAddr, patience: Duration) -> Result<Self> {
        let mut last_status = STATUS_OK;
        let mut was_silent = false;
        for suite in &SUITES {
            // Each proposal has a socket of its own, which no late reply to an earlier one reaches.
            let socket = connect(remote).await?;
            // A session id is never zero.
            let console_id = (rand::random::<u32>() | 1).to_le_bytes();
            let proposal = Handshake::OpenSession { console_id, suite };
            let reply = proposal.send(&socket, patience).await;
            match reply {
                Ok(reply) => {
                    let bmc_id = *reply.first_chunk().ok_or(Error::ShortReply)?;
                    return Ok(Self { socket, suite, console_id, bmc_id });
                }
                Err(Error::SessionRefused { status }) => last_status = status,
                Err(Error::NoAnswer(None)) => was_silent = true,
                Err(error) => return Err(error),
            }
        }
        Err(if was_silent { Error::NoAnswer(None) } else { Error::SessionRefused { status: last_status } })
    }

    /// Lets the BMC forget the half-open session. `status` says why.
    async fn abandon(&self, status: u8) -> Result<()> {
        let packet = Handshake::Rakp3 { bmc_id: self.bmc_id, status, proof: &[] }.to_packet();
        self.socket.send(&packet).await?;
        Ok(())
    }

    /// Each side proves that it knows the password. This returns the session key, which both derive from that.
    async fn authenticate(&self, login: Login<'_>, patience: Duration) -> Result<Vec<u8>> {
        let Self { suite, console_id, bmc_id, .. } = *self;
        let socket = &self.socket;
        let username = login.username;
        let password = login.password.as_bytes();
        let mut role_and_name = vec![ROLE, username.len() as u8];
        role_and_name.extend(username.as_bytes());

        // In RAKP messages 1 and 2, the BMC proves that it knows the password.
        let console_nonce: Nonce = rand::random();
        let reply = Handshake::Rakp1 { bmc_id, console_nonce, username }.send(socket, patience).await;
        if matches!(reply, Err(Error::NoAnswer(None))) {
            self.abandon(NO_RESOURCES).await?;
        }
        let reply = reply?;
        let bmc = Rakp2::parse(&reply).ok_or(Error::ShortReply)?;
        let expected_proof =
            suite.sign(password, &[&console_id, &bmc_id, &console_nonce, bmc.nonce, bmc.guid, &role_and_name]);
        if bmc.proof != expected_proof {
            self.abandon(INVALID_INTEGRITY_CHECK).await?;
            return Err(Error::SessionRefused { status: INVALID_INTEGRITY_CHECK });
        }

        // In RAKP messages 3 and 4, the console proves the same, and the BMC shows that it has the session key.
        let proof = suite.sign(password, &[bmc.nonce, &console_id, &role_and_name]);
        let key_check = Handshake::Rakp3 { bmc_id, status: STATUS_OK, proof: &proof }.send(socket, patience).await?;
        let session_key = suite.sign(password, &[&console_nonce, bmc.nonce, &role_and_name]);
        let expected_check = suite.sign(&session_key, &[&console_nonce, &bmc_id, bmc.guid]);
        if !key_check.starts_with(&expected_check[..suite.signature_bytes]) {
            return Err(Error::OtherSessionKey);
        }
        Ok(session_key)
    }
}

impl Session {
    pub async fn open(host: &str, port: u16, login: Login<'_>) -> Result<Self> {
        if login.username.len() > MAX_USERNAME_BYTES || login.password.len() > MAX_PASSWORD_BYTES {
            return Err(Error::LoginTooLong);
        }
        let remote = tokio::net::lookup_host((host, port)).await?.next().ok_or(Error::Unresolved)?;
        for patience in HANDSHAKE_PATIENCE {
            match Self::shake_hands(remote, login, patience).await {
                Err(Error::NoAnswer(None)) => {}
                outcome => return outcome,
            }
        }
        Err(Error::NoAnswer(None))
    }

    /// One attempt at the whole handshake.
    async fn shake_hands(remote: SocketAddr, login: Login<'_>, patience: Duration) -> Result<Self> {
        let agreement = Agreement::reach(remote, patience).await?;
        let session_key = agreement.authenticate(login, patience).await?;

        let suite = agreement.suite;
        let integrity_key = suite.sign(&session_key, &[&INTEGRITY_KEY_SEED]);
        let cipher_key = suite.sign(&session_key, &[&CIPHER_KEY_SEED]);
        Ok(Self {
            socket: agreement.socket,
            id: agreement.bmc_id,
            sequence: 0,
            integrity_key: hmac::Key::new(*suite.hash, &integrity_key),
            signature_bytes: suite.signature_bytes,
            cipher_key: *cipher_key.first_chunk().expect("each suite's hash is longer than an AES key"),
        })
    }

    /// Raises the session's privilege, and then sends `command`.
    pub async fn call_as_operator(&mut self, command: Command, data: &[u8]) -> Result<Vec<u8>> {
        self.call(SET_PRIVILEGE, &[OPERATOR]).await?;
        self.call(command, data).await
    }

    pub async fn close(mut self) {
        let id = self.id;
        if let Err(error) = self.call(CLOSE_SESSION, &id).await {
            tracing::debug!("cannot close an IPMI session: {}", with_causes(&error));
        }
    }

    async fn call(&mut self, command: Command, data: &[u8]) -> Result<Vec<u8>> {
        // Each try is a new packet, with the same message in it. A message's own sequence number has six bits.
        let message_sequence = (self.sequence % 63) as u8 + 1;
        for _ in 0..TRIES {
            self.sequence += 1;
            let request = self.seal(self.sequence, request_message(command, message_sequence, data));
            let accept = |packet: &[u8]| {
                let response = Response::parse(&self.unseal(packet)?)?;
                let is_to_this_request = response.sequence == message_sequence && response.command_code == command.code;
                is_to_this_request.then_some(response)
            };
            match exchange(&self.socket, &request, PATIENCE, accept).await {
                Ok(Response { completion_code: COMPLETED, data, .. }) => return Ok(data),
                Ok(Response { completion_code, .. }) => return Err(Error::CommandFailed { completion_code }),
                Err(Error::NoAnswer(None)) => {}
                Err(error) => return Err(error),
            }
        }
        Err(Error::NoAnswer(None))
    }

    /// The packet that carries `message`, encrypted and signed.
    fn seal(&self, sequence: u32, mut message: Vec<u8>) -> Vec<u8> {
        // The padding counts up from 1. With its length after it, it fills the last block.
        let padding = (AES_BLOCK_BYTES - 1 - message.len() % AES_BLOCK_BYTES) as u8;
        message.extend(1..=padding);
        message.push(padding);
        let iv = rand::random::<[u8; AES_BLOCK_BYTES]>();
        let encryptor = cbc::Encryptor::<Aes128>::new(&self.cipher_key.into(), &iv.into());
        let encrypted = encryptor.encrypt_padded_vec_mut::<NoPadding>(&message);
        let mut packet = packet(SEALED, self.id, sequence, &[&iv[..], &encrypted].concat());

        // What is signed is a multiple of four bytes long, and the payload is one of sixteen.
        const PAD: [u8; 2] = [0xff; 2];
        packet.extend(PAD);
        packet.extend([PAD.len() as u8, IPMI_CLASS]);
        let signature = hmac::sign(&self.integrity_key, &packet[RMCP_HEADER.len()..]);
        packet.extend(&signature.as_ref()[..self.signature_bytes]);
        packet
    }

    /// The message in `packet`, if it is signed with this session's key.
    fn unseal(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let signed_bytes = packet.len().checked_sub(self.signature_bytes)?;
        let (signed, signature) = packet.split_at(signed_bytes);
        let (iv, encrypted) = payload(signed, SEALED)?.split_first_chunk::<AES_BLOCK_BYTES>()?;
        let expected = hmac::sign(&self.integrity_key, &signed[RMCP_HEADER.len()..]);
        // Every byte is compared, so that the time taken tells nothing of the signature.
        let difference = expected.as_ref().iter().zip(signature).fold(0, |difference, (a, b)| difference | (a ^ b));
        if difference != 0 {
            return None;
        }
        let decryptor = cbc::Decryptor::<Aes128>::new(&self.cipher_key.into(), iv.into());
        let mut message = decryptor.decrypt_padded_vec_mut::<NoPadding>(encrypted).ok()?;
        let padding = usize::from(message.pop()?);
        message.truncate(message.len().checked_sub(padding)?);
        Some(message)
    }
}
