//! The medians of each piece of work, as a table and a chart.

use std::fmt::Write;

use crate::sample::Sample;

const GIB: f64 = (1u64 << 30) as f64;

pub struct Work {
    title: String,
    bytes: f64,
    /// The rate is of so many things, if it is not of bytes.
    count: Option<f64>,
    stores: Vec<(&'static str, Vec<Sample>)>,
}

/// The least, the median and the greatest.
fn spread(values: impl Iterator<Item = f64>) -> Option<[f64; 3]> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    Some([*values.first()?, values[values.len() / 2], *values.last()?])
}

/// With three significant digits.
fn short(value: f64) -> String {
    format!("{value:.*}", (2.0 - value.log10().floor()).clamp(0.0, 3.0) as usize)
}

impl Work {
    pub fn of_bytes(title: &str, bytes: usize) -> Self {
        Self { title: format!("{title}, GB/s"), bytes: bytes as f64, count: None, stores: Vec::new() }
    }

    pub fn of_things(title: &str, count: usize, bytes_each: usize) -> Self {
        let title = format!("{title}, a second");
        Self { title, bytes: (count * bytes_each) as f64, count: Some(count as f64), stores: Vec::new() }
    }

    /// Round 0 warms the store up, and does not count.
    pub fn add(&mut self, round: usize, store: &'static str, sample: Sample) {
        eprintln!("{}: {store} {} in round {round}", self.title, short(self.rate(&sample)));
        if self.stores.iter().all(|(name, _)| *name != store) {
            self.stores.push((store, Vec::new()));
        }
        self.stores.iter_mut().find(|(name, _)| *name == store).unwrap().1.extend((round > 0).then_some(sample));
    }

    fn rate(&self, sample: &Sample) -> f64 {
        self.count.unwrap_or(self.bytes / 1e9) / sample.seconds
    }

    fn rates(&self) -> Vec<[f64; 3]> {
        self.stores.iter().map(|(_, samples)| spread(samples.iter().map(|it| self.rate(it))).unwrap()).collect()
    }
}

/// The median share of `bytes` that the page cache lacked, if that is 1% or more.
fn from_disk(bytes: f64, samples: &[Sample]) -> String {
    let [_, share, _] = spread(samples.iter().map(|it| it.read_bytes / bytes * 100.0)).unwrap();
    if share.is_finite() && share >= 1.0 { format!("{share:.0}") } else { String::new() }
}

/// Ebb's median over another store's, given the least, the median and the greatest rate of each.
fn ratio([least, median, greatest]: [f64; 3], [other_least, other_median, other_greatest]: [f64; 3]) -> String {
    let remark = if greatest < other_least {
        ", behind"
    } else if least <= other_greatest {
        ", tie"
    } else {
        ""
    };
    format!("{:.2}{remark}", median / other_median)
}

pub fn table(works: &[Work]) -> String {
    let mut text =
        "| work | store | median | range | Ebb's ratio | CPU s/GiB | peak MiB | p99 ms | from disk, % | times written |\n".to_string();
    text += "| --- | --- | --: | --: | --: | --: | --: | --: | --: | --: |\n";
    for work in works {
        let rates = work.rates();
        for (index, ((store, samples), [least, median, greatest])) in work.stores.iter().zip(&rates).enumerate() {
            let column = |field: &dyn Fn(&Sample) -> Option<f64>| {
                let values = samples.iter().filter_map(field).filter(|it| it.is_normal());
                spread(values).map(|[_, median, _]| short(median)).unwrap_or_default()
            };
            let cells = [
                if index == 0 { work.title.clone() } else { String::new() },
                store.to_string(),
                short(*median),
                format!("{} to {}", short(*least), short(*greatest)),
                if index == 0 { String::new() } else { ratio(rates[0], rates[index]) },
                column(&|it| Some(it.cpu_seconds / work.bytes * GIB)),
                column(&|it| Some(it.peak_mebibytes)),
                column(&|it| it.p99_millis),
                from_disk(work.bytes, samples),
                column(&|it| Some(it.written_bytes? / work.bytes)),
            ];
            writeln!(text, "| {} |", cells.join(" | ")).unwrap();
        }
    }
    text
}

/// Each piece of work has its own scale. A line spans the range.
pub fn chart(works: &[Work]) -> String {
    let mut body = String::new();
    let mut y = 0;
    for work in works {
        let rates = work.rates();
        let scale = 420.0 / rates.iter().map(|it| it[2]).fold(0.0, f64::max);
        y += 28;
        writeln!(body, r#"<text x="10" y="{y}" font-weight="bold">{}</text>"#, work.title).unwrap();
        for (index, ((store, _), rate)) in work.stores.iter().zip(rates).enumerate() {
            y += 18;
            let [least, median, greatest] = rate.map(|it| it * scale);
            let color = if index == 0 { "#1f77b4" } else { "#aaa" };
            writeln!(
                body,
                r#"<g transform="translate(180 {y})"><text x="-160">{store}</text><rect y="-11" width="{median:.0}" height="14" fill="{color}"/><path d="M{least:.0} -4H{greatest:.0}" stroke="black"/><text x="{:.0}">{}</text></g>"#,
                greatest + 6.0,
                short(rate[1]),
            )
            .unwrap();
        }
    }
    let size = format!(r#"width="680" height="{}""#, y + 14);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" {size} font-family=\"sans-serif\" font-size=\"13\">\n<rect {size} fill=\"white\"/>\n{body}</svg>\n"
    )
}
