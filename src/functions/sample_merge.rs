//! `sample_merge`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Merges stored states into the state of their union. Different sizes merge to the smallest.",
    syntax_example = "sample_merge(state)",
    sql_example = "```sql\nSELECT month, sample_values(sample_merge(state)) FROM daily GROUP BY month;\n```",
    argument(name = "state", description = "States of one kind, seed and width. NULL is skipped.")
)]
struct Merge;

pub fn documentation() -> Option<&'static Documentation> {
    Merge.doc()
}
