//! `estimate_count`, `estimate_sum` and `estimate_avg`.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, DocSection, Documentation, EmitTo,
    GroupsAccumulator, Signature, Volatility,
};

use super::accumulators::scalar;
use super::arguments::{check_count, check_type, signature};
use super::blame;
use crate::sampler::totals::Estimand;
use crate::sketch::Groups;
use crate::sketch::design::{DesignEstimates, is_design};
use crate::sketch::estimates::{Estimates, Estimator, result_type, state_types};

pub const STATISTICS: [Estimand; 3] = [Estimand::Count, Estimand::Sum, Estimand::Avg];

/// The `AggregateUDFImpl` of `estimate_count`, `estimate_sum` and `estimate_avg`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct EstimateUdaf {
    statistic: Estimand,
    signature: Signature,
}

fn name(statistic: Estimand) -> &'static str {
    ["estimate_count", "estimate_sum", "estimate_avg"][statistic as usize]
}

fn parameters(statistic: Estimand) -> &'static [&'static str] {
    &["value", "probability", "unit"][usize::from(statistic == Estimand::Count)..]
}

fn document(statistic: Estimand) -> Documentation {
    let what = ["number of rows", "total", "mean"][statistic as usize];
    let (name, value) =
        (name(statistic), ["", "value, "][usize::from(statistic != Estimand::Count)]);
    let section = DocSection { include: true, label: "Sampling Functions", description: None };
    let description = format!(
        "Estimates the {what} of the population behind a sample, as `{{estimate, standard_error, low, high}}`. `low` and `high` bound a 95% interval."
    );
    let mut doc = Documentation::builder(
        section,
        description,
        format!("{name}({value}probability[, unit])"),
    )
    .with_sql_example(format!(
        "```sql\nSELECT {name}({}p) FROM sample_rows(t, 1000, probability_column => 'p');\n```",
        value.replace("value", "bytes")
    ));
    if !value.is_empty() {
        doc = doc.with_argument("value", "A number. NULL is skipped.");
    }
    doc.with_argument(
        "probability",
        "The row's chance of being in the sample: above 0, and at most 1. Or a design_column, with no unit after it.",
    )
    .with_argument("unit", "In a sample of units, the row's unit.")
    .build()
}

impl EstimateUdaf {
    pub fn udaf(statistic: Estimand) -> Arc<AggregateUDF> {
        let signature = signature(parameters(statistic), Volatility::Immutable);
        Arc::new(AggregateUDF::new_from_impl(Self { statistic, signature }))
    }

    pub fn check_distinct(&self, distinct: bool) -> Result<()> {
        if distinct {
            return plan_err!(
                "{}: DISTINCT inside the call is not supported, because each sampled row counts: sample the distinct values instead",
                self.name()
            );
        }
        Ok(())
    }

    /// Where the probability or the design is among the arguments.
    fn probability_at(&self) -> usize {
        parameters(self.statistic).len() - 2
    }

    fn takes_design(&self, arguments: &[FieldRef]) -> bool {
        arguments.get(self.probability_at()).is_some_and(|own| is_design(own.data_type()))
    }

    fn new_accumulator(&self, arguments: &[FieldRef], groups: usize) -> Box<EstimateAccumulator> {
        let by_unit = arguments.len() == parameters(self.statistic).len();
        let mut estimates: Box<dyn Estimator> = match self.takes_design(arguments) {
            true => Box::new(DesignEstimates::new(self.statistic)),
            false => Box::new(Estimates::new(self.statistic, by_unit)),
        };
        estimates.grow(groups);
        Box::new(EstimateAccumulator { name: name(self.statistic), estimates })
    }
}

impl AggregateUDFImpl for EstimateUdaf {
    fn name(&self) -> &str {
        name(self.statistic)
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        let parameters = parameters(self.statistic);
        let numbers = &parameters[..parameters.len() - 1];
        check_count(self.name(), parameters, numbers.len(), types.len())?;
        let has_design = is_design(&types[self.probability_at()]);
        if has_design && types.len() > numbers.len() {
            return plan_err!(
                "{}: a design and a unit are both given, but the design has the unit: leave that out",
                self.name()
            );
        }
        for (parameter, actual) in
            numbers.iter().zip(types).take(numbers.len() - usize::from(has_design))
        {
            check_type(self.name(), parameter, actual, DataType::is_numeric, "a number")?;
        }
        Ok(result_type())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let types = match self.takes_design(args.input_fields) {
            true => vec![("strata", DataType::LargeBinary)],
            false => state_types(args.input_fields.len() == parameters(self.statistic).len()),
        };
        let field = |(name, data_type)| {
            Arc::new(Field::new(format_state_name(args.name, name), data_type, true))
        };
        Ok(types.into_iter().map(field).collect())
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.check_distinct(args.is_distinct)?;
        Ok(self.new_accumulator(args.expr_fields, 1))
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        !args.is_distinct
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(self.new_accumulator(args.expr_fields, 0))
    }

    fn default_value(&self, _: &DataType) -> Result<ScalarValue> {
        scalar(&self.new_accumulator(&[], 1).estimates.results()?)
    }

    fn documentation(&self) -> Option<&Documentation> {
        static ALL: LazyLock<[Documentation; 3]> = LazyLock::new(|| STATISTICS.map(document));
        Some(&ALL[self.statistic as usize])
    }
}

struct EstimateAccumulator {
    name: &'static str,
    estimates: Box<dyn Estimator>,
}

impl std::fmt::Debug for EstimateAccumulator {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

impl EstimateAccumulator {
    fn take(&mut self, emit_to: EmitTo) -> Box<dyn Estimator> {
        self.estimates.split_off(if let EmitTo::First(groups) = emit_to {
            groups
        } else {
            usize::MAX
        })
    }
}

impl Accumulator for EstimateAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.estimates.update(values, Groups::One, None).map_err(|error| blame(self.name, error))
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.estimates.merge(states, Groups::One)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.estimates.state()?.iter().map(scalar).collect()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        scalar(&self.estimates.results()?)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.estimates.bytes()
    }
}

impl GroupsAccumulator for EstimateAccumulator {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        indices: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.estimates.grow(total);
        self.estimates
            .update(values, Groups::Each { indices, total }, filter)
            .map_err(|error| blame(self.name, error))
    }

    fn merge_batch(&mut self, states: &[ArrayRef], indices: &[usize], total: usize) -> Result<()> {
        self.estimates.grow(total);
        self.estimates.merge(states, Groups::Each { indices, total })
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        self.take(emit_to).state()
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        self.take(emit_to).results()
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        let mut alone = Self { name: self.name, estimates: self.estimates.blank() };
        let indices: Vec<_> = (0..values[0].len()).collect();
        GroupsAccumulator::update_batch(&mut alone, values, &indices, filter, indices.len())?;
        alone.estimates.state()
    }

    fn size(&self) -> usize {
        self.estimates.bytes()
    }
}
