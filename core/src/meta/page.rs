//! The result of a scan, and the merging of several.

use minicbor::{Decode, Encode};

use super::{Key, Row};

/// A page ends with the row that brings its keys and values to this size.
const MAX_PAGE_BYTES: usize = 1 << 20;

/// The first rows of a span, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Page {
    #[n(0)]
    pub rows: Vec<(Key, Row)>,
    /// Further rows may follow the last one.
    #[n(1)]
    pub more: bool,
}

impl Page {
    /// Takes at least one and at most `limit` rows from ordered `sources`, and reads one row ahead in each.
    pub fn gather<E>(mut sources: Vec<impl Iterator<Item = Result<(Key, Row), E>>>, limit: usize) -> Result<Self, E> {
        // The next row of each source.
        let mut heads = Vec::new();
        for source in &mut sources {
            heads.push(source.next().transpose()?);
        }
        let mut rows = Vec::new();
        let mut bytes = 0;
        while let Some(index) = index_of_least(&heads) {
            if rows.len() >= limit.max(1) || bytes >= MAX_PAGE_BYTES {
                return Ok(Self { rows, more: true });
            }
            if let Some((key, row)) = heads[index].take() {
                bytes += key.0.len() + row.value.len();
                rows.push((key, row));
            }
            heads[index] = sources[index].next().transpose()?;
        }
        Ok(Self { rows, more: false })
    }

    /// Joins pages of one span from different shards, as far as all of them reach.
    pub fn merge(pages: Vec<Self>, limit: usize) -> Self {
        // Beyond the least key at which an unfinished page ends, rows of that page's shard may be missing.
        let ends = pages.iter().filter(|page| page.more).filter_map(|page| page.rows.last());
        let horizon = ends.map(|(key, _)| key).min().cloned();
        let mut rows: Vec<_> = pages.into_iter().flat_map(|page| page.rows).collect();
        rows.retain(|(key, _)| horizon.as_ref().is_none_or(|horizon| key <= horizon));
        rows.sort_by(|(a, _), (b, _)| a.cmp(b));
        let more = horizon.is_some() || rows.len() > limit.max(1);
        rows.truncate(limit.max(1));
        Self { rows, more }
    }
}

/// The index of the row with the least key. Of equal keys, it is the first.
fn index_of_least(heads: &[Option<(Key, Row)>]) -> Option<usize> {
    let keys = heads.iter().enumerate().filter_map(|(index, head)| head.as_ref().map(|(key, _)| (key, index)));
    keys.min().map(|(_, index)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(keys: &[u8], more: bool) -> Page {
        let row = Row { version: Default::default(), value: Default::default(), route: None };
        Page { rows: keys.iter().map(|&key| (Key(vec![key]), row.clone())).collect(), more }
    }

    #[test]
    fn a_merge_stops_where_one_shard_has_not_been_read() {
        assert_eq!(Page::merge(vec![page(&[1, 4], true), page(&[2, 9], false)], 10), page(&[1, 2, 4], true));
        assert_eq!(Page::merge(vec![page(&[1, 4], false), page(&[2], false)], 2), page(&[1, 2], true));
        assert_eq!(Page::merge(vec![page(&[], false), page(&[2], false)], 1), page(&[2], false));
    }

    #[test]
    fn gathering_keeps_the_order_and_tells_whether_more_follow() {
        let gather = |limit| {
            let sources = [page(&[1, 4], false), page(&[], false), page(&[2], false)];
            Page::gather(sources.map(|page| page.rows.into_iter().map(Ok::<_, ()>)).into(), limit)
        };
        assert_eq!(gather(2), Ok(page(&[1, 2], true)));
        assert_eq!(gather(3), Ok(page(&[1, 2, 4], false)));
    }
}
