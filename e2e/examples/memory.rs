//! Measures the storage nodes' peak memory while a 1 GiB and then a 10 GiB object is written and read.

use std::io;
use std::process::Stdio;

use ebb_e2e::corpus::write_log;
use ebb_e2e::embedded::{Embedded, pid};
use ebb_e2e::s3::{begin, finish};
use ebb_e2e::shell::peak_mebibytes;
use ebb_e2e::site::{Site, nodes};

/// The greatest resident size that any fundamental node has had, in MiB.
fn peak(site: &Embedded) -> f64 {
    nodes(&site.get("pool/lake"), "set", "Fundamental").into_iter().map(pid).map(peak_mebibytes).fold(0.0, f64::max)
}

fn measure(gibibytes: u64) -> f64 {
    let (site, bytes) =
        (Embedded::small(0, |spec| spec["storage"] = serde_json::json!({"size": "1Ti"})), gibibytes << 30);
    let mut upload = site.ebb(&["cp", "-", "s3://logs/large"]).stdin(Stdio::piped()).spawn().unwrap();
    write_log(&mut upload.stdin.take().unwrap(), bytes);
    assert!(upload.wait().unwrap().success());

    let s3 = site.s3("logs");
    assert!(
        finish(begin("HEAD", &s3.url("HEAD", "large", &[]), &[], 0)).head.contains(&format!("content-length: {bytes}"))
    );
    let read = io::copy(&mut begin("GET", &s3.url("GET", "large", &[]), &[], 0).unwrap(), &mut io::sink()).unwrap();
    assert!(read > bytes, "the GET was cut short");
    let peak = peak(&site);
    println!("{gibibytes:>2} GiB: {peak:.0} MiB");
    peak
}

fn main() {
    let (small, large) = (measure(1), measure(10));
    println!("ratio: {:.2}", large / small);
}
