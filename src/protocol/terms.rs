//! A [`Protocol`], checked against its schema.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::{Result, plan_datafusion_err, plan_err};

use super::definition::{Accuracy, Protocol, Question};
use crate::columns::batches::{find_column, pack, unpack};
use crate::columns::layout::{convert, plain_type};
use crate::columns::times::StepLimit;
use crate::envelope::Agreement;
use crate::sampler::or_shape::Shape;
use crate::sketch::or_count::is_bits_type;
use crate::sketch::rows::Rows;
use crate::sketch::spec::{Kind, MAX_SIZE, Spec, check_size};

/// The answer that a coordinator computes from its sample.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Goal {
    Sample,
    HeavyHitters { count: usize },
    TotalWeight,
    OrCount { shape: Shape, position: usize, bits: usize },
}

/// A [`Protocol`] that has been checked, with its columns and its sample's size resolved.
#[derive(Debug)]
pub struct Terms {
    pub schema: SchemaRef,
    pub goal: Goal,
    pub spec: Spec,
    pub with_replacement: bool,
    pub step_limit: StepLimit,
    /// The paper's `r`: the step between levels, and between epochs.
    pub ratio: f64,
    values: Vec<usize>,
    /// The weight or time column.
    measure: Option<usize>,
    row_id: Vec<usize>,
    value_schema: SchemaRef,
    pub agreement: Agreement,
}

impl Accuracy {
    fn checked(self) -> Result<(f64, f64)> {
        match [("epsilon", self.epsilon), ("delta", self.delta)]
            .into_iter()
            .find(|(_, value)| !(*value > 0.0 && *value < 1.0))
        {
            Some((name, value)) => plan_err!("{name} is {value}, but must be above 0 and below 1"),
            None => Ok((self.epsilon, self.delta)),
        }
    }

    fn too_fine(self) -> datafusion::common::DataFusionError {
        plan_datafusion_err!(
            "epsilon {} with delta {} needs too large a sample: raise one of them",
            self.epsilon,
            self.delta
        )
    }

    fn size(self, formula: fn(f64, f64) -> f64) -> Result<usize> {
        let (epsilon, delta) = self.checked()?;
        let size = formula(epsilon, delta).ceil().max(2.0);
        if size <= MAX_SIZE as f64 { Ok(size as usize) } else { Err(self.too_fine()) }
    }
}

impl Terms {
    pub fn new(protocol: &Protocol) -> Result<Arc<Self>> {
        let Protocol { schema, question, columns, row_id, seed, with_replacement, sites } =
            protocol;
        let weight_column =
            |name| find_column(schema, "weight", name, DataType::is_numeric, "a number").map(Some);
        let (mut window, mut step_limit) = (None, StepLimit::default());
        let (name, kind, size, measure, goal) = match question {
            Question::Distinct { size } => ("distinct", Kind::Distinct, *size, None, Goal::Sample),
            Question::Uniform { size } => ("uniform", Kind::Uniform, *size, None, Goal::Sample),
            Question::Weighted { size, weight } => {
                ("weighted", Kind::Weighted, *size, weight_column(weight)?, Goal::Sample)
            }
            Question::DistinctWindow { size, window: time } => {
                let (column, resolved) = time.resolve(schema)?;
                (window, step_limit) = (Some(resolved), time.step_limit(resolved)?);
                ("distinct_window", Kind::DistinctWindow, *size, Some(column), Goal::Sample)
            }
            Question::HeavyHitters { weight, accuracy } => {
                let size =
                    accuracy.size(|epsilon, delta| -6.0 * libm::log(delta * epsilon) / epsilon)?;
                let goal = Goal::HeavyHitters { count: (2.0 / accuracy.epsilon).ceil() as usize };
                ("heavy_hitters", Kind::Weighted, size, weight_column(weight)?, goal)
            }
            Question::TotalWeight { weight, accuracy } => {
                let size = accuracy
                    .size(|epsilon, delta| -10.0 * libm::log(delta) / (epsilon * epsilon))?;

                ("total_weight", Kind::Weighted, size, weight_column(weight)?, Goal::TotalWeight)
            }
            Question::OrCount { position, bits, accuracy } => {
                let (epsilon, delta) = accuracy.checked()?;
                let goal = Goal::OrCount {
                    shape: Shape::for_accuracy(epsilon, delta, seed.unwrap_or(0))
                        .ok_or_else(|| accuracy.too_fine())?,
                    position: find_column(
                        schema,
                        "position",
                        position,
                        DataType::is_integer,
                        "an integer",
                    )?,
                    bits: find_column(schema, "bits", bits, is_bits_type, "Boolean or binary")?,
                };
                ("or_count", Kind::Distinct, 1, None, goal)
            }
        };
        check_size("size", size)?;
        let has_values = matches!(goal, Goal::Sample | Goal::HeavyHitters { .. });
        let unused = [
            ("with_replacement", *with_replacement && goal != Goal::Sample),
            ("columns", columns.is_some() && !has_values),
            ("row_id", !row_id.is_empty() && kind.is_distinct()),
        ];
        if let Some((option, _)) = unused.iter().find(|(_, is_given)| *is_given) {
            return plan_err!("{option} has no meaning for Protocol::{name}: leave it out");
        }
        if seed.is_some() && row_id.is_empty() && !kind.is_distinct() {
            return plan_err!(
                "Protocol::{name} takes a seed only with row_id, which says which draw is each row's"
            );
        }
        let find_all = |role, names: &[String]| {
            names
                .iter()
                .map(|name| find_column(schema, role, name, |_| true, "any"))
                .collect::<Result<Vec<_>>>()
        };
        let values = match (goal, columns) {
            (Goal::OrCount { position, .. }, _) => vec![position],
            (Goal::TotalWeight, _) => measure.into_iter().collect(),
            (_, Some(columns)) => find_all("value", columns)?,
            _ => (0..schema.fields().len())
                .filter(|column| window.is_none() || Some(*column) != measure)
                .collect(),
        };
        if values.is_empty() {
            return plan_err!("there are no columns to sample, but there must be at least one");
        }
        let row_id = find_all("row_id", row_id)?;
        let spec = Spec {
            kind,
            size,
            seed: (kind.is_distinct() || !row_id.is_empty()).then(|| seed.unwrap_or(0)),
            window,
        };
        let ratio = (*sites as f64 / size as f64).max(2.0);

        let list = |columns: &[usize]| {
            format!(
                "({})",
                columns
                    .iter()
                    .map(|column| schema.field(*column).name().as_str())
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        };
        let (shown_size, measured) = match goal {
            Goal::OrCount { shape, bits, .. } => {
                (format!("{} x {}", shape.instances, shape.capacity), Some(bits))
            }

            _ => (size.to_string(), measure),
        };
        let terms = [
            ("kind", name.to_owned()),
            ("size", shown_size),
            ("seed", spec.seed.map_or("none".into(), |seed| seed.to_string())),
            ("width", window.map_or(0, |window| window.width).to_string()),
            ("columns", list(&values)),
            ("weight, time or bits", list(measured.as_slice())),
            ("row_id", list(&row_id)),
        ];
        let agreement = Agreement::new(terms, schema);
        let value_schema = Arc::new(Schema::new(
            values
                .iter()
                .map(|column| schema.field(*column).clone().with_nullable(true))
                .collect::<Vec<_>>(),
        ));
        Ok(Arc::new(Self {
            schema: Arc::clone(schema),
            goal,
            spec,
            with_replacement: *with_replacement,
            step_limit,
            ratio,
            values,
            measure,
            row_id,
            value_schema,
            agreement,
        }))
    }

    /// Names the first thing in which `whose` protocol differs from ours.
    pub fn check_agreement(&self, theirs: &Agreement, whose: &str) -> Result<()> {
        self.agreement.check("the coordinator", theirs, whose)
    }

    /// The rows that a level withholds. A row with endless copies saturates its level alone.
    pub fn rows_to_saturate(&self) -> f64 {
        let has_levels = !self.spec.kind.is_distinct() && self.goal != Goal::TotalWeight;
        if has_levels { 4.0 * self.ratio * self.spec.size as f64 } else { 0.0 }
    }

    pub fn value_type(&self) -> DataType {
        match &self.value_schema.fields()[..] {
            [only] => only.data_type().clone(),
            _ => DataType::Struct(self.value_schema.fields().clone()),
        }
    }

    /// The type that values have in memory and in messages.
    pub fn plain_type(&self) -> DataType {
        plain_type(&self.value_type())
    }

    pub fn read(&self, batch: &RecordBatch) -> Result<Rows> {
        let as_one = |schema: &Schema, columns: &[usize]| match columns {
            [only] => Ok(Arc::clone(batch.column(*only))),
            _ => pack(
                schema,
                columns.iter().map(|column| Arc::clone(batch.column(*column))).collect(),
            ),
        };
        let row_id = (!self.row_id.is_empty())
            .then(|| as_one(&batch.schema_ref().project(&self.row_id)?, &self.row_id))
            .transpose()?;
        let measure = self.measure.map(|column| batch.column(column));
        Rows::read(
            &self.spec,
            &as_one(&self.value_schema, &self.values)?,
            measure,
            row_id.as_ref(),
            None,
        )
    }

    /// Sampled values as the columns that they came from.
    pub fn batch_of(&self, values: &ArrayRef) -> Result<RecordBatch> {
        match &self.value_schema.fields()[..] {
            [only] => Ok(RecordBatch::try_new(
                Arc::clone(&self.value_schema),
                vec![convert(values, only.data_type())?],
            )?),
            _ => unpack(&self.value_schema, values),
        }
    }
}
