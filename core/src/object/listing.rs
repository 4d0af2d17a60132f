//! One page of an S3 listing, built from ordered scans.
//!
//! Keys that a delimiter rolls up are stepped over, not read, so a page costs about as much as it shows.

use super::rows;
use crate::id::Uid;
use crate::meta::{Key, Row, Span};

/// The fewest rows worth a scan.
const MIN_SCAN: usize = 8;

/// The rows that are listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    Objects,
    /// With an id, the marker's own uploads are listed from after that one.
    Uploads {
        after: Option<Uid>,
    },
}

impl Index {
    /// What the keys of the rows whose names start with `prefix` start with.
    fn under(self, bucket: Uid, prefix: &str) -> Key {
        match self {
            Self::Objects => rows::object(bucket, prefix),
            Self::Uploads { .. } => rows::uploads_under(bucket, prefix),
        }
    }

    /// The least key of a row that is listed after `marker`.
    fn past(self, bucket: Uid, marker: &str) -> Key {
        match self {
            Self::Objects => rows::object(bucket, marker).next(),
            Self::Uploads { after: Some(id) } => rows::upload(bucket, marker, id).next(),
            Self::Uploads { after: None } => rows::uploads_to(bucket, marker).past_prefix(),
        }
    }

    fn name(self, row: &Key) -> String {
        match self {
            Self::Objects => rows::object_name(row),
            Self::Uploads { .. } => rows::upload_name(row),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Query<'a> {
    pub prefix: &'a str,
    /// Empty for none.
    pub delimiter: &'a str,
    /// Only keys and common prefixes greater than this are listed.
    pub after: Option<&'a str>,
    pub limit: usize,
}

impl Query<'_> {
    /// The common prefix into which `name` is rolled up: all of it through the first delimiter after the prefix.
    fn common_prefix<'n>(&self, name: &'n str) -> Option<&'n str> {
        if self.delimiter.is_empty() {
            return None;
        }
        let delimiter_at = name.strip_prefix(self.prefix)?.find(self.delimiter)?;
        Some(&name[..self.prefix.len() + delimiter_at + self.delimiter.len()])
    }
}

/// A key with its row, or a common prefix with none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: String,
    pub row: Option<Row>,
}

#[derive(Debug)]
pub struct Listing<'a> {
    bucket: Uid,
    index: Index,
    query: Query<'a>,
    unread: Span,
    /// The most rows that the next scan asks for.
    scan_rows: usize,
    found: Vec<Listed>,
}

impl<'a> Listing<'a> {
    pub fn new(bucket: Uid, index: Index, query: Query<'a>) -> Self {
        let start = query.after.map(|marker| match query.common_prefix(marker) {
            Some(common) => index.under(bucket, common).past_prefix(),
            None => index.past(bucket, marker),
        });
        let unread = Span::prefix(index.under(bucket, query.prefix)).from(start.unwrap_or_default());
        Self { bucket, index, query, unread, scan_rows: usize::MAX, found: Vec::new() }
    }

    /// The span to scan next and how many rows to ask for, until the page is whole.
    pub fn next_scan(&self) -> Option<(Span, usize)> {
        // One more than the limit tells whether the page is the last.
        let missing = self.query.limit.saturating_add(1) - self.found.len();
        if self.query.limit == 0 || missing == 0 || self.unread.is_empty() {
            return None;
        }
        let rows = missing.max(MIN_SCAN).min(self.scan_rows);
        Some((self.unread.clone(), rows))
    }

    /// Takes the first rows of that span, and whether it has `more`.
    pub fn feed(&mut self, rows: Vec<(Key, Row)>, more: bool) {
        let before = self.found.len();
        for (key, row) in rows {
            if key < self.unread.start || self.found.len() > self.query.limit {
                continue;
            }
            let name = self.index.name(&key);
            match self.query.common_prefix(&name) {
                Some(common) => {
                    self.found.push(Listed { name: common.into(), row: None });
                    self.unread.start = self.index.under(self.bucket, common).past_prefix();
                }
                None => {
                    self.found.push(Listed { name, row: Some(row) });
                    self.unread.start = key.next();
                }
            }
        }
        // Where most rows were rolled up, long scans are wasted.
        self.scan_rows = ((self.found.len() - before) * 4).max(MIN_SCAN);
        if !more {
            self.unread.start = self.unread.end.clone();
        }
    }

    /// The page, and whether another follows.
    pub fn finish(mut self) -> (Vec<Listed>, bool) {
        let more = self.found.len() > self.query.limit;
        self.found.truncate(self.query.limit);
        (self.found, more)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const BUCKET: Uid = Uid([u8::MAX; 16]);

    /// Every page's names, and the number of rows read for them.
    fn list(index: Index, keys: &BTreeSet<String>, query: Query) -> (Vec<String>, usize) {
        let row_key = |key: &String| match index {
            Index::Objects => rows::object(BUCKET, key),
            Index::Uploads { .. } => rows::upload(BUCKET, key, Uid::default()),
        };
        let table: BTreeSet<_> = keys.iter().map(row_key).collect();
        let mut names = Vec::<String>::new();
        let mut read = 0;
        loop {
            let after = names.last().cloned();
            let mut listing = Listing::new(BUCKET, index, Query { after: after.as_deref().or(query.after), ..query });
            while let Some((span, limit)) = listing.next_scan() {
                let mut range = table.range(span.start..span.end);
                let row = Row { version: Uid::default(), value: Default::default(), route: None };
                let rows: Vec<_> = range.by_ref().take(limit).map(|key| (key.clone(), row.clone())).collect();
                read += rows.len();
                listing.feed(rows, range.next().is_some());
            }
            let (page, more) = listing.finish();
            assert!(page.len() == query.limit || !more);
            names.extend(page.into_iter().map(|listed| listed.name));
            if !more {
                return (names, read);
            }
        }
    }

    #[test]
    fn large_folders_are_stepped_over() {
        let keys = (0..20).flat_map(|folder| (0..500).map(move |file| format!("{folder}/{file}"))).collect();
        let (names, read) = list(Index::Objects, &keys, Query { delimiter: "/", limit: 1000, ..Query::default() });
        assert_eq!(names.len(), 20);
        assert!(read < 1500, "read {read} rows");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn pages_add_up_to_the_plain_definition(
            keys in prop::collection::btree_set("[a/é\\x00]{1,5}", 0..40),
            prefix in "[a/é\\x00]{0,2}",
            delimiter in "[/é\\x00]{0,2}",
            after in prop::option::of("[a/é\\x00]{0,4}"),
            limit in 1..12usize,
        ) {
            let rolled_up = |key: &String| match key[prefix.len()..].split_once(&delimiter) {
                Some((folder, _)) if !delimiter.is_empty() => format!("{prefix}{folder}{delimiter}"),
                _ => key.clone(),
            };
            let names = keys.iter().filter(|key| key.starts_with(&prefix)).map(rolled_up);
            let expected: BTreeSet<_> = names.filter(|name| Some(name) > after.as_ref()).collect();
            let query = Query { prefix: &prefix, delimiter: &delimiter, after: after.as_deref(), limit };
            for index in [Index::Objects, Index::Uploads { after: None }] {
                prop_assert_eq!(list(index, &keys, query).0, Vec::from_iter(expected.clone()));
            }
        }
    }
}
