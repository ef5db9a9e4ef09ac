//! `window_sample`, and its forms with replacement and as a state.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns a uniform sample of the rows with `time > max(time) - width`.",
    syntax_example = "window_sample(value, time, width, size [, row_id [, seed]])",
    sql_example = "```sql\nSELECT window_sample(url, at, INTERVAL '1 hour', 10) FROM visits;\n```",
    argument(
        name = "value",
        description = "What to sample, of any type. Rows where it is NULL are skipped."
    ),
    argument(name = "time", description = "An integer, a date or a timestamp, in any order."),
    argument(
        name = "width",
        description = "A positive constant: an integer for integer times, and otherwise an INTERVAL without months."
    ),
    argument(name = "size", description = "How many to draw: a constant from 0 to 10,000,000."),
    argument(
        name = "row_id",
        description = "Identifies a row, and makes the sample repeatable. Without it, each run draws anew."
    ),
    argument(name = "seed", description = "A constant integer, 0 by default.")
)]
struct Values;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns exactly `size` independent draws, each row of the window equally likely. The arguments are those of `window_sample`.",
    syntax_example = "window_sample_with_replacement(value, time, width, size [, row_id [, seed]])"
)]
struct WithReplacement;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns the state of `window_sample`, to store, merge and estimate from. The arguments are the same.",
    syntax_example = "window_sample_state(value, time, width, size [, row_id [, seed]])"
)]
struct State;

pub fn documentation() -> [Option<&'static Documentation>; 3] {
    [Values.doc(), WithReplacement.doc(), State.doc()]
}
