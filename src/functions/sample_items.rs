//! `sample_items`.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

use super::StateReader;
use crate::columns::layout::{list_type, nullable_fields};
use crate::sketch::format::StateLayout;
use crate::sketch::readings;
use crate::sketch::spec::Detail;
use crate::sketch::stored::StoredSamples;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns a stored state's sample as structs of `value` and `probability`, and `weight` if it is weighted. `sum(x / probability)` over any subset estimates that subset's total without bias.",
    syntax_example = "sample_items(state)",
    sql_example = "```sql\nSELECT sum(1 / item.probability) FROM (SELECT unnest(sample_items(state)) AS item FROM daily);\n```",
    argument(name = "state", description = "The state of a sample.")
)]
/// The scalar function `sample_items`.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct SampleItems;

impl StateReader for SampleItems {
    const NAME: &str = "sample_items";

    fn return_type(layout: StateLayout, _: &[DataType]) -> Result<DataType> {
        let (value, detail) = Self::sample_layout(layout)?;
        let weight = detail.filter(|detail| *detail == Detail::Weight).map(Detail::field);
        let fields =
            [("value", value), ("probability", DataType::Float64)].into_iter().chain(weight);
        Ok(list_type(DataType::Struct(nullable_fields(fields))))
    }

    fn read(layout: StateLayout, arguments: &[ArrayRef]) -> Result<ArrayRef> {
        let (_, detail) = Self::sample_layout(layout)?;
        readings::items(&StoredSamples::read(&arguments[0], detail)?, detail)
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }
}
