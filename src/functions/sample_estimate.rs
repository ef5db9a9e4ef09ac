//! `sample_estimate`.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

use super::StateReader;
use crate::sketch::format::StateLayout;
use crate::sketch::readings;
use crate::sketch::stored::StoredSamples;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns the rows, the total weight, the distinct values or the OR count behind a stored state. It is exact where the state knows it.",
    syntax_example = "sample_estimate(state)",
    sql_example = "```sql\nSELECT sample_estimate(sample_merge(state)) FROM daily;\n```",
    argument(name = "state", description = "The state of a sample or of an OR count.")
)]
/// The scalar function `sample_estimate`.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct SampleEstimate;

impl StateReader for SampleEstimate {
    const NAME: &str = "sample_estimate";

    fn return_type(_: StateLayout, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn read(layout: StateLayout, arguments: &[ArrayRef]) -> Result<ArrayRef> {
        Ok(Arc::new(match layout {
            StateLayout::Sample { detail, .. } => {
                readings::populations(&StoredSamples::read(&arguments[0], detail)?)?
            }
            StateLayout::OrCount => readings::or_counts(&arguments[0])?,
        }))
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }
}
