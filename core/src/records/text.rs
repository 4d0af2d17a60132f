//! Text as people save it, turned into UTF-8 records that each end in one line feed.

use std::io::{self, BufRead, Read, Write};

use memchr::memchr;

use super::csv::Quoting;
use super::decode::{MAX_HEADER_BYTES, fault};

/// Text with carriage returns and no line feed in this many bytes is taken to end its lines with them.
const LOOK_BYTES: u64 = 64 << 10;

/// Drops the carriage returns at the end of each record.
#[derive(Default)]
struct Endings {
    /// How many carriage returns have been held back.
    returns: u64,
    /// A record has begun and not ended.
    is_open: bool,
}

impl Endings {
    /// Writes `bytes`, which go on with a record and do not end it.
    fn continue_record(&mut self, bytes: &[u8], output: &mut (impl Write + ?Sized)) -> io::Result<()> {
        let kept = bytes.iter().rposition(|&byte| byte != b'\r').map_or(0, |last| last + 1);
        if kept > 0 && self.returns > 0 {
            let held_back = std::mem::take(&mut self.returns);
            io::copy(&mut io::repeat(b'\r').take(held_back), output)?;
        }
        output.write_all(&bytes[..kept])?;
        self.returns += (bytes.len() - kept) as u64;
        self.is_open = true;
        Ok(())
    }

    /// Writes the rest of a record, which is `bytes` with the line feed last.
    fn end_record(&mut self, bytes: &[u8], output: &mut (impl Write + ?Sized)) -> io::Result<()> {
        self.continue_record(&bytes[..bytes.len() - 1], output)?;
        self.returns = 0;
        self.is_open = false;
        output.write_all(b"\n")
    }

    /// Writes `bytes`, in which every line feed ends a record.
    fn write_lines(&mut self, bytes: &[u8], output: &mut (impl Write + ?Sized)) -> io::Result<()> {
        let has_nothing_to_drop = self.returns == 0 && memchr(b'\r', bytes).is_none();
        if has_nothing_to_drop {
            output.write_all(bytes)?;
            self.is_open = !bytes.ends_with(b"\n");
            return Ok(());
        }
        let mut rest = bytes;
        while let Some(line_feed) = memchr(b'\n', rest) {
            let (line, after) = rest.split_at(line_feed + 1);
            self.end_record(line, output)?;
            rest = after;
        }
        if !rest.is_empty() {
            self.continue_record(rest, output)?;
        }
        Ok(())
    }
}

/// Reads lines or CSV records, and writes each with one line feed at its end.
pub(super) struct Text<R> {
    input: R,
    /// `None` if the records are lines.
    csv: Option<Csv>,
    endings: Endings,
    /// The offset of the next byte.
    position: u64,
}

struct Csv {
    separator: u8,
    quoting: Quoting,
    /// The offset at which the current record began.
    record_start: u64,
}

impl<R: BufRead> Text<R> {
    pub fn lines(input: R, position: u64) -> Self {
        Self { input, csv: None, endings: Endings::default(), position }
    }

    pub fn csv(input: R, separator: u8, position: u64) -> Self {
        let csv = Csv { separator, quoting: Quoting::Ready, record_start: position };
        Self { input, csv: Some(csv), endings: Endings::default(), position }
    }

    /// Writes all records that are left.
    pub fn copy_to(&mut self, output: &mut dyn Write) -> io::Result<()> {
        while self.step(output)? {}
        Ok(())
    }

    /// Passes on some bytes, which do not reach past the end of a CSV record. `false` at the end of the input.
    fn step(&mut self, output: &mut (impl Write + ?Sized)) -> io::Result<bool> {
        let bytes = self.input.fill_buf()?;
        if bytes.is_empty() {
            self.close(output)?;
            return Ok(false);
        }
        let mut len = bytes.len();
        match &mut self.csv {
            None => self.endings.write_lines(bytes, output)?,
            Some(csv) => match csv.quoting.scan(csv.separator, bytes, 0) {
                None => self.endings.continue_record(bytes, output)?,
                Some(record_end) => {
                    len = record_end;
                    self.endings.end_record(&bytes[..record_end], output)?;
                    csv.record_start = self.position + record_end as u64;
                }
            },
        }
        self.input.consume(len);
        self.position += len as u64;
        Ok(true)
    }

    /// Ends the last record, if the input has not.
    fn close(&mut self, output: &mut (impl Write + ?Sized)) -> io::Result<()> {
        if let Some(Csv { quoting: Quoting::Quoted, record_start, .. }) = self.csv {
            return Err(fault(format!("a quote in the record at byte {record_start} never closes")));
        }
        if self.endings.is_open {
            self.endings.end_record(b"\n", output)?;
        }
        Ok(())
    }

    /// Reads the first CSV record that is not blank.
    pub fn header(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut header = Vec::new();
        loop {
            let has_more_input = self.step(&mut header)?;
            // Blank lines and carriage returns count too, or a small compressed object could hold any number.
            if header.len() > MAX_HEADER_BYTES || self.position > 2 * MAX_HEADER_BYTES as u64 {
                return Err(fault("its header has over 64 KiB"));
            }
            if header == b"\n" {
                header.clear();
                continue;
            }
            let is_whole = !self.endings.is_open && !header.is_empty();
            if is_whole || !has_more_input {
                return Ok(if header.is_empty() { None } else { Some(header) });
            }
        }
    }
}

/// Refuses text whose lines end in carriage returns alone, which would be one record.
pub(super) fn check_endings(mut input: impl BufRead) -> io::Result<impl BufRead> {
    let mut first = Vec::new();
    (&mut input).take(LOOK_BYTES).read_until(b'\n', &mut first)?;
    let has_line_feed = first.ends_with(b"\n");
    if !has_line_feed && first.windows(2).any(|pair| pair[0] == b'\r' && pair[1] != b'\r') {
        return Err(fault("its lines end in carriage returns alone: save it with line feeds"));
    }
    Ok(io::Cursor::new(first).chain(input))
}
