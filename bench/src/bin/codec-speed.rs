//! Prints how fast one core encodes and rebuilds with each kernel, beside `reed-solomon-erasure` itself.
//!
//! `cargo run --release -p ebb-bench --bin codec-speed`. With `best`, it tries only the kernel that Ebb uses.

use std::hint::black_box;
use std::time::{Duration, Instant};

use ebb_core::codec::{Code, CodecError, Kernel};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use reed_solomon_erasure::galois_8::ReedSolomon;

const MEMBER_BYTES: usize = 256 << 10;
const SHAPES: [(usize, usize); 2] = [(4, 2), (10, 4)];
const SAMPLES: usize = 9;
const SAMPLE_TIME: Duration = Duration::from_millis(40);

/// Memory that starts on a cache line, so that figures do not depend on the allocator's mood.
struct Aligned(Vec<u8>);

impl Aligned {
    fn copy_of(bytes: &[u8]) -> Self {
        let mut aligned = Self(vec![0; MEMBER_BYTES + 64]);
        aligned.bytes().copy_from_slice(bytes);
        aligned
    }

    fn bytes(&mut self) -> &mut [u8] {
        let start = self.0.as_ptr().align_offset(64);
        &mut self.0[start..][..MEMBER_BYTES]
    }
}

/// The median rate, in GB/s of data, at which `kernel` (or else the crate) makes the members `lost` from the others.
fn measure(kernel: Option<Kernel>, data: usize, parity: usize, lost: &[usize]) -> Result<f64, CodecError> {
    let oracle = ReedSolomon::new(data, parity).expect("the shapes are valid");
    let mut expected = vec![vec![0; MEMBER_BYTES]; data + parity];
    let mut rng = StdRng::seed_from_u64(0);
    expected.iter_mut().for_each(|member| rng.fill(&mut member[..]));
    oracle.encode(&mut expected).expect("the members are of one length");

    let mut stripe: Vec<_> = expected.iter().map(|member| Aligned::copy_of(member)).collect();
    lost.iter().for_each(|&member| stripe[member].bytes().fill(0));
    let mut members: Vec<_> =
        stripe.iter_mut().enumerate().map(|(index, member)| (member.bytes(), !lost.contains(&index))).collect();

    let calls_per_second = if let Some(kernel) = kernel {
        let sources: Vec<_> = (0..data + parity).filter(|member| !lost.contains(member)).collect();
        let recipe = Code::new(data, parity)?.with_kernel(kernel)?.recipe(&sources, lost)?;
        let (present, absent): (Vec<_>, Vec<_>) = members.into_iter().partition(|(_, present)| *present);
        let inputs: Vec<&[u8]> = present.into_iter().map(|(bytes, _)| &*bytes).collect();
        let mut outputs: Vec<_> = absent.into_iter().map(|(bytes, _)| bytes).collect();
        median_rate(|| recipe.apply(black_box(&inputs), black_box(&mut outputs)))
    } else {
        median_rate(|| oracle.reconstruct(black_box(&mut members)).expect("enough members are present"))
    };
    assert!(stripe.iter_mut().zip(&expected).all(|(made, expected)| made.bytes() == expected), "wrong bytes");
    Ok(calls_per_second * (data * MEMBER_BYTES) as f64 / 1e9)
}

fn median_rate(mut work: impl FnMut()) -> f64 {
    let mut rates = [0.0; SAMPLES].map(|mut calls| {
        let start = Instant::now();
        while start.elapsed() < SAMPLE_TIME {
            work();
            calls += 1.0;
        }
        calls / start.elapsed().as_secs_f64()
    });
    rates.sort_by(f64::total_cmp);
    rates[SAMPLES / 2]
}

fn main() -> Result<(), CodecError> {
    println!("GB/s of data on one core, {} KiB members, median of {SAMPLES}\n", MEMBER_BYTES >> 10);
    print!("| {:20} |", "kernel");
    for (data, parity) in SHAPES {
        print!(" {:>12} | {:>12} |", format!("encode {data}+{parity}"), format!("rebuild {data}+{parity}"));
    }
    println!("\n| {:-<20} |{}", "", " -----------: |".repeat(2 * SHAPES.len()));
    let kernels = Kernel::ALL.into_iter().filter(|kernel| kernel.is_supported()).map(Some).chain([None]);
    for kernel in kernels.take(if std::env::args().any(|argument| argument == "best") { 1 } else { usize::MAX }) {
        print!("| {:20} |", kernel.map_or("reed-solomon-erasure".into(), |kernel| kernel.to_string()));
        for (data, parity) in SHAPES {
            for lost in [data..data + parity, 0..parity] {
                print!(" {:12.1} |", measure(kernel, data, parity, &lost.collect::<Vec<_>>())?);
            }
        }
        println!();
    }
    Ok(())
}
