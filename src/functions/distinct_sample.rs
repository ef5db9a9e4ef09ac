//! `distinct_sample`, and its forms with replacement and as a state.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns `size` distinct values, each equally likely however often it occurs.",
    syntax_example = "distinct_sample(value, size [, seed])",
    sql_example = "```sql\nSELECT distinct_sample(visitor, 10) FROM visits;\n```",
    argument(
        name = "value",
        description = "What to sample, of any type. Rows where it is NULL are skipped."
    ),
    argument(name = "size", description = "How many to draw: a constant from 0 to 10,000,000."),
    argument(name = "seed", description = "A constant integer, 0 by default.")
)]
struct Values;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns exactly `size` independent draws, each distinct value equally likely. The arguments are those of `distinct_sample`.",
    syntax_example = "distinct_sample_with_replacement(value, size [, seed])"
)]
struct WithReplacement;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns the state of `distinct_sample`, to store, merge and estimate from. The arguments are the same.",
    syntax_example = "distinct_sample_state(value, size [, seed])"
)]
struct State;

pub fn documentation() -> [Option<&'static Documentation>; 3] {
    [Values.doc(), WithReplacement.doc(), State.doc()]
}
