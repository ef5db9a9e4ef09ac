//! The live protocols' traffic beside the papers' bounds and baselines, and a site's speed.
//!
//! It writes its plots to `docs/plots`.

use std::process::ExitCode;

use support::Targets;

mod distinct;
mod network;
mod plot;
mod speed;
#[path = "../support/mod.rs"]
mod support;
mod weighted;

fn main() -> ExitCode {
    let mut targets = Targets::default();
    speed::run(&mut targets);
    weighted::run(&mut targets);
    distinct::run(&mut targets);
    targets.finish()
}
