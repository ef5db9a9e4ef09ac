//! Timing, and a list of targets that fails the run if one is missed.
#![allow(dead_code, reason = "each benchmark uses a part")]

use std::process::ExitCode;
use std::time::Instant;

#[path = "../../tests/integration/support/calls.rs"]
pub mod calls;

pub fn seconds<T>(action: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    std::hint::black_box(action());
    start.elapsed().as_secs_f64()
}

/// The best time of each measurement. They take turns, so that drift hits them alike.
pub fn best_of<const N: usize>(
    runs: usize,
    mut measurements: [&mut dyn FnMut() -> f64; N],
) -> [f64; N] {
    let mut best = [f64::INFINITY; N];
    for _ in 0..runs {
        best.iter_mut()
            .zip(&mut measurements)
            .for_each(|(best, measure)| *best = best.min(measure()));
    }
    best
}

#[derive(Default)]
pub struct Targets {
    missed: usize,
}

impl Targets {
    fn report(&mut self, what: &str, value: f64, relation: &str, target: f64, met: bool) {
        self.missed += usize::from(!met);
        println!(
            "{what}: {value:.2} ({relation} {target:.2}) {}",
            if met { "met" } else { "MISSED" }
        );
    }

    pub fn at_least(&mut self, what: &str, value: f64, target: f64) {
        self.report(what, value, "at least", target, value >= target);
    }

    pub fn at_most(&mut self, what: &str, value: f64, target: f64) {
        self.report(what, value, "at most", target, value <= target);
    }

    pub fn finish(self) -> ExitCode {
        println!("{} missed", self.missed);
        ExitCode::from(u8::from(self.missed > 0))
    }
}
