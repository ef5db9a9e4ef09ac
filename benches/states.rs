//! Merging stored states beside reading them, samples with replacement beside their siblings, and
//! sliding frames of different lengths.

use std::process::ExitCode;

use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use support::{Targets, best_of, seconds};

mod support;

/// Each kind's arguments, over `rows` below.
const KINDS: [(&str, &str); 5] = [
    ("uniform", "v, 1000"),
    ("weighted", "v, w, 1000"),
    ("distinct", "v, 1000"),
    ("window", "v, t, 10000000, 1000"),
    ("distinct_window", "v, t, 10000000, 1000"),
];

fn main() -> ExitCode {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let mut ctx = SessionContext::new().enable_url_table();
    datafusion_sampling::register_all(&mut ctx).unwrap();
    let run = |sql: &str| {
        let sql = sql.replace("FOLDER", &folder.path().to_string_lossy());
        let drain = async {
            ctx.sql(&sql).await?.execute_stream().await?.try_for_each(|_| async { Ok(()) }).await
        };
        seconds(|| runtime.block_on(drain).unwrap())
    };
    run("SET sampling.pushdown = false");
    run("COPY (SELECT value * 7919 % 100000007 AS v, 1.0 + value % 100 AS w, value AS t, value / 1500 AS day
               FROM range(15000000)) TO 'FOLDER/rows.parquet'");
    run("CREATE EXTERNAL TABLE rows STORED AS PARQUET LOCATION 'FOLDER/rows.parquet'");

    let mut targets = Targets::default();
    for (kind, arguments) in KINDS {
        let [all, half] = [10_000, 5_000].map(|states| format!("'FOLDER/{kind}_{states}.parquet'"));
        let states = format!("SELECT {kind}_sample_state({arguments}) AS state FROM rows");
        let options = "OPTIONS (max_row_group_size 500)";
        run(&format!("COPY ({states} GROUP BY day) TO {all} {options}"));
        run(&format!("COPY ({states} WHERE day < 5000 GROUP BY day) TO {half} {options}"));
        let merge =
            |file: &str| run(&format!("SELECT sample_estimate(sample_merge(state)) FROM {file}"));
        let [reading, merging] =
            best_of(3, [&mut || run(&format!("SELECT state FROM {all}")), &mut || merge(&all)]);
        println!("{kind}: read 10,000 states in {reading:.3} s, merged in {merging:.3} s");
        targets.at_most("  merging over reading", merging / reading, 2.0);
        // On one thread, since the two files need not split alike.
        run("SET datafusion.execution.target_partitions = 1");
        let [longer, shorter] = best_of(3, [&mut || merge(&all), &mut || merge(&half)]);
        run("SET datafusion.execution.target_partitions = 0");
        targets.at_most("  10,000 states over 5,000", longer / shorter, 2.4);

        let sample =
            |form: &str| run(&format!("SELECT {kind}_sample{form}({arguments}) FROM rows"));
        let [without, with] =
            best_of(15, [&mut || sample(""), &mut || sample("_with_replacement")]);
        targets.at_most("  with replacement over without", with / without, 1.1);
    }
    for call in [
        "uniform_sample(value, 5)",
        "window_sample(value, value, 50000, 5)",
        "approx_or_count(value, true)",
    ] {
        let slide = |frame: usize| {
            run(&format!(
                "SELECT {call} OVER (ORDER BY value ROWS {frame} PRECEDING) FROM range(200000)"
            ))
        };
        let [short, long] = best_of(2, [&mut || slide(500), &mut || slide(50_000)]);
        println!(
            "{call}: {:.1} us a row in a frame of 500, {:.1} in one of 50,000",
            short * 5.0,
            long * 5.0
        );
        targets.at_most("  100 times the frame", long / short, 3.0);
    }
    targets.finish()
}
