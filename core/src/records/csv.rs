//! Where CSV records end. As in common parsers, a quote counts only at the start of a field.

use memchr::{memchr, memchr2};
use minicbor::{Decode, Encode};

/// What the bytes so far mean for the next quote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Quoting {
    /// A quote here opens: a field starts, or a quote has just closed and this would double it.
    #[n(0)]
    Ready,
    /// Within a field that began without a quote, where a quote is an ordinary byte.
    #[n(1)]
    Bare,
    /// Within quotes, where separators and line feeds are ordinary bytes.
    #[n(2)]
    Quoted,
}

impl Quoting {
    /// Takes `bytes` up to the end of the first record whose line feed is at `from` or later, and says
    /// how many that was. If there is none, it takes them all.
    pub(super) fn scan(&mut self, separator: u8, bytes: &[u8], from: usize) -> Option<usize> {
        let mut at = 0;
        while at < bytes.len() {
            // Look for the next byte that matters, up to `search_end`.
            let mut search_end = bytes.len();
            let found = if *self == Self::Quoted {
                memchr(b'"', &bytes[at..])
            } else if at < from {
                search_end = from.min(bytes.len());
                memchr(b'"', &bytes[at..search_end])
            } else {
                memchr2(b'"', b'\n', &bytes[at..])
            };
            let Some(distance) = found else {
                self.pass_unquoted(separator, &bytes[at..search_end]);
                at = search_end;
                continue;
            };

            let found_at = at + distance;
            self.pass_unquoted(separator, &bytes[at..found_at]);
            at = found_at + 1;
            if bytes[found_at] == b'\n' {
                *self = Self::Ready;
                return Some(at);
            }
            *self = self.after_quote();
        }
        None
    }

    /// Passes `bytes`, among which is no quote. Only the last of them matters: whether it ends a field.
    fn pass_unquoted(&mut self, separator: u8, bytes: &[u8]) {
        let Some(&last) = bytes.last() else { return };
        if *self != Self::Quoted {
            let ends_field = last == separator || last == b'\n';
            *self = if ends_field { Self::Ready } else { Self::Bare };
        }
    }

    fn after_quote(self) -> Self {
        match self {
            Self::Ready => Self::Quoted,
            Self::Quoted => Self::Ready,
            Self::Bare => Self::Bare,
        }
    }
}
