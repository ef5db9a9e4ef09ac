//! `sample_values`.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

use super::StateReader;
use super::arguments::check_type;
use crate::columns::layout::list_type;
use crate::sketch::format::StateLayout;
use crate::sketch::readings;
use crate::sketch::spec::Detail;
use crate::sketch::stored::StoredSamples;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns a stored state's sample as a list in draw order.",
    syntax_example = "sample_values(state [, size [, width]])",
    sql_example = "```sql\nSELECT sample_values(state, 5, INTERVAL '1 hour') FROM daily;\n```",
    argument(name = "state", description = "The state of a sample."),
    argument(name = "size", description = "At most the state's size. It may be a column."),
    argument(name = "width", description = "For a window state, at most its width.")
)]
/// The scalar function `sample_values`.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct SampleValues;

impl StateReader for SampleValues {
    const NAME: &str = "sample_values";
    const PARAMETERS: &[&str] = &["state", "size", "width"];

    fn return_type(layout: StateLayout, types: &[DataType]) -> Result<DataType> {
        let (value, detail) = Self::sample_layout(layout)?;
        if let Some(size) = types.get(1) {
            check_type(Self::NAME, "size", size, DataType::is_integer, "an integer")?;
        }
        if types.len() > 2 && detail != Some(Detail::Time) {
            return plan_err!(
                "sample_values: width is given, but must be left out unless the state is of window_sample or distinct_window_sample"
            );
        }
        Ok(list_type(value))
    }

    fn read(layout: StateLayout, arguments: &[ArrayRef]) -> Result<ArrayRef> {
        let stored = StoredSamples::read(&arguments[0], Self::sample_layout(layout)?.1)?;
        readings::values(&stored, arguments.get(1), arguments.get(2))
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }
}
