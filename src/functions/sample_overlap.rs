//! `sample_overlap`.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

use super::StateReader;
use crate::columns::layout::nullable_fields;
use crate::sketch::format::StateLayout;
use crate::sketch::overlap::{EXPECTED, FIELDS, overlaps};
use crate::sketch::stored::StoredSamples;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Estimates how the values behind two distinct states overlap, as `{intersection, only_first, only_second, jaccard}`. It is exact while both states hold all of their values.",
    syntax_example = "sample_overlap(first, second)",
    sql_example = "```sql\nSELECT sample_overlap(monday.state, tuesday.state)['jaccard'] FROM monday, tuesday;\n```",
    argument(
        name = "first",
        description = "The result of `distinct_sample_state`, or a merge of those."
    ),
    argument(name = "second", description = "Another, with the same seed.")
)]
/// The scalar function `sample_overlap`.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct SampleOverlap;

impl StateReader for SampleOverlap {
    const NAME: &str = "sample_overlap";
    const PARAMETERS: &[&str] = &["first", "second"];
    const STATES: usize = 2;

    fn return_type(_: StateLayout, types: &[DataType]) -> Result<DataType> {
        for (name, state) in Self::PARAMETERS.iter().zip(types) {
            let kind = match StateLayout::of(state) {
                Some(StateLayout::Sample { detail: None, .. }) => continue,
                Some(StateLayout::Sample { .. }) => "is a weighted or a window state".into(),
                Some(StateLayout::OrCount) => "is an OR count".into(),
                None => format!("has type {state}"),
            };
            return plan_err!("{}: {name} {kind}, but must be {EXPECTED}", Self::NAME);
        }
        Ok(DataType::Struct(nullable_fields(FIELDS.map(|name| (name, DataType::Float64)))))
    }

    fn read(_: StateLayout, arguments: &[ArrayRef]) -> Result<ArrayRef> {
        overlaps(
            &StoredSamples::read(&arguments[0], None)?,
            &StoredSamples::read(&arguments[1], None)?,
        )
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }
}
