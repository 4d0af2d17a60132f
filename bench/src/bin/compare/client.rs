//! The one HTTP client that every store gets. It keeps its connections, and checks every byte.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use ebb_e2e::s3::Client;
use rand::RngExt;

pub const LARGE: usize = 64 << 20;
const OFFSETS: usize = 1 << 20;

/// Each object is a window of these bytes.
pub static RANDOM: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; LARGE + OFFSETS];
    rand::rng().fill(&mut bytes[..]);
    bytes
});

pub fn body(number: usize, len: usize) -> &'static [u8] {
    &RANDOM[number % OFFSETS..][..len]
}

pub fn key(prefix: &str, number: usize) -> String {
    format!("{prefix}/{number:07}")
}

pub struct Connection(BufReader<TcpStream>);

fn split(url: &str) -> (&str, &str) {
    let rest = url.strip_prefix("http://").unwrap();
    rest.split_at(rest.find('/').unwrap())
}

impl Connection {
    pub fn to(url: &str) -> Self {
        Self::try_to(url).unwrap()
    }

    pub fn try_to(url: &str) -> std::io::Result<Self> {
        let stream = TcpStream::connect(split(url).0)?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::with_capacity(256 << 10, stream)))
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0, "the server has hung up");
        line.trim_end().to_ascii_lowercase()
    }

    fn pass(&mut self, len: u64, sink: &mut impl FnMut(&[u8])) {
        let mut rest = (&mut self.0).take(len);
        while rest.limit() > 0 {
            let bytes = rest.fill_buf().unwrap();
            assert!(!bytes.is_empty(), "the reply is cut short");
            sink(bytes);
            let len = bytes.len();
            rest.consume(len);
        }
    }

    /// Sends a request that must succeed, whose body is `pieces`, and gives `sink` the reply's.
    pub fn send(&mut self, method: &str, url: &str, pieces: &[&[u8]], mut sink: impl FnMut(&[u8])) {
        let (host, target) = split(url);
        let len = pieces.iter().map(|piece| piece.len()).sum::<usize>();
        let mut head =
            format!("{method} {target} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {len}\r\n\r\n").into_bytes();
        let (short, long) = if len < 64 << 10 { (pieces, &[][..]) } else { (&[][..], pieces) };
        head.extend(short.concat());
        [&[&head[..]], long].concat().iter().for_each(|bytes| self.0.get_mut().write_all(bytes).unwrap());

        let head = Vec::from_iter(std::iter::repeat_with(|| self.line()).take_while(|line| !line.is_empty()));
        assert!(head[0].contains(" 200"), "{method} {target:.60}: {head:?}");
        if let Some(len) = head.iter().find_map(|line| line.strip_prefix("content-length: ")) {
            return self.pass(len.parse().unwrap(), &mut sink);
        }
        loop {
            let len = u64::from_str_radix(&self.line(), 16).unwrap();
            self.pass(len, &mut sink);
            self.line();
            if len == 0 {
                return;
            }
        }
    }

    /// Requires that the object is these pieces, one after the other.
    pub fn expect(&mut self, url: &str, pieces: &[&[u8]]) {
        let mut pieces = pieces.iter();
        let mut piece = &[][..];
        self.send("GET", url, &[], |mut bytes| {
            while !bytes.is_empty() {
                if piece.is_empty() {
                    piece = pieces.next().expect("there are too many bytes");
                }
                let len = piece.len().min(bytes.len());
                assert!(bytes.split_off(..len) == piece.split_off(..len), "the bytes are wrong");
            }
        });
        assert!(piece.is_empty() && pieces.all(|piece| piece.is_empty()), "bytes are missing");
    }
}

/// Requests whose URLs are signed ahead of the clock.
pub struct Batch {
    is_put: bool,
    connections: usize,
    /// For each door of the store, the URL of each request.
    urls: Vec<Vec<String>>,
    bodies: Vec<&'static [u8]>,
}

impl Batch {
    pub fn new(doors: &[Client], method: &str, connections: usize, objects: Vec<(String, &'static [u8])>) -> Self {
        let urls = |(turn, door): (usize, &Client)| {
            Vec::from_iter(objects.iter().skip(turn).step_by(doors.len()).map(|(key, _)| door.url(method, key, &[])))
        };
        let urls = doors.iter().enumerate().map(urls).collect();
        Self { is_put: method == "PUT", connections, urls, bodies: objects.into_iter().map(|it| it.1).collect() }
    }

    pub fn random(doors: &[Client], method: &str, connections: usize, (prefix, numbers, len): Objects) -> Self {
        Self::new(doors, method, connections, numbers.map(|it| (key(prefix, it), body(it, len))).collect())
    }

    /// Gives the 99th percentile of the requests' times, in milliseconds.
    pub fn run(&self) -> f64 {
        let doors = self.urls.len();
        let next = Vec::from_iter(self.urls.iter().map(|_| AtomicUsize::new(0)));
        let work = |first: usize| {
            let mut times = Vec::new();
            // A connection that has emptied its own door goes on to the next.
            for door in (first..first + doors).map(|door| door % doors) {
                let mut connection = None;
                while let turn = next[door].fetch_add(1, Ordering::Relaxed)
                    && let Some(url) = self.urls[door].get(turn)
                {
                    let started = Instant::now();
                    let body = self.bodies[turn * doors + door];
                    let connection = connection.get_or_insert_with(|| Connection::to(url));
                    if self.is_put {
                        connection.send("PUT", url, &[body], |_| ())
                    } else {
                        connection.expect(url, &[body])
                    }
                    times.push(started.elapsed());
                }
            }
            times
        };
        let mut times = std::thread::scope(|scope| {
            let threads = Vec::from_iter((0..self.connections).map(|first| scope.spawn(move || work(first))));
            Vec::from_iter(threads.into_iter().flat_map(|thread| thread.join().unwrap()))
        });
        times.sort();
        times[times.len() * 99 / 100].as_secs_f64() * 1e3
    }
}

/// A prefix, the numbers of the objects under it, and the size of each.
pub type Objects<'a> = (&'a str, Range<usize>, usize);

/// Requires that `prefix` has exactly the objects up to `count`, in order.
pub fn list(door: &Client, prefix: &str, count: usize) {
    let mut connection = Connection::to(&door.url("GET", "", &[]));
    let mut token = None::<String>;
    let mut seen = 0;
    let folder = format!("{prefix}/");
    loop {
        let mut query = vec![("list-type", "2"), ("max-keys", "1000"), ("prefix", &folder)];
        let mut page = Vec::new();
        query.extend(token.as_deref().map(|token| ("continuation-token", token)));
        connection.send("GET", &door.url("GET", "", &query), &[], |bytes| page.extend_from_slice(bytes));
        let page = String::from_utf8(page).unwrap();
        let all = |tag| page.split(tag).skip(1).map(|rest: &str| rest.split('<').next().unwrap());
        for found in all("<Key>") {
            assert_eq!(found, key(prefix, seen));
            seen += 1;
        }
        token = all("<NextContinuationToken>").next().map(Into::into);
        if token.is_none() {
            return assert_eq!(seen, count);
        }
    }
}
