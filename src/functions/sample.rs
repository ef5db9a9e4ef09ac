//! The arguments that the five samples share.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Documentation;

use super::arguments::{Argument, CallArguments, Parameter, check_type};
use super::{
    distinct_sample, distinct_window_sample, uniform_sample, weighted_sample, window_sample,
};
use crate::columns::layout::list_type;
use crate::columns::times::{Window, is_time, nanos_per_tick};
use crate::sketch::format::StateLayout;
use crate::sketch::spec::{Detail, Kind, Output, Spec};

pub fn check_measure(function: &str, detail: Detail, actual: &DataType) -> Result<()> {
    match detail {
        Detail::Weight => check_type(function, "weight", actual, DataType::is_numeric, "a number"),
        Detail::Time => {
            check_type(function, "time", actual, is_time, "an integer, a date or a timestamp")
        }
    }
}

pub fn return_type(
    function: &str,
    kind: Kind,
    output: Output,
    types: &[DataType],
) -> Result<DataType> {
    if let Some(detail) = kind.detail() {
        check_measure(function, detail, &types[1])?;
    }
    let value = types[0].clone();
    Ok(match output {
        Output::State => StateLayout::Sample { value, detail: kind.detail() }.state_type(),
        _ => list_type(value),
    })
}

pub fn window(width: Parameter, time: &DataType) -> Result<Window> {
    let Argument::Constant(value) = width.argument else {
        return Err(width.refuse("a positive constant"));
    };
    Window::read(value, nanos_per_tick(time))?.remove(0).map_err(|expected| width.refuse(expected))
}

pub fn spec(kind: Kind, call: &CallArguments) -> Result<Spec> {
    let size = call.read("size", Parameter::size, 0)?;
    let row_id = call.get("row_id");
    if let Some(Parameter { argument: constant @ Argument::Constant(_), .. }) = row_id {
        let (function, constant) = (call.function, constant.show());
        let leading = kind.parameters()[..kind.position_of("size").unwrap_or(0)].join(", ");
        let seed = row_id
            .and_then(|row_id| row_id.argument.integer())
            .map_or("seed".into(), |seed| seed.to_string());
        return plan_err!(
            "{function}: row_id is the constant {constant}, but must identify each row. For a seeded sample, call {function}({leading}, {size}, row_id, {seed})"
        );
    }
    let seed = call.read("seed", Parameter::seed, 0)?;
    Ok(Spec {
        kind,
        size,
        seed: (kind.is_distinct() || row_id.is_some()).then_some(seed),
        window: call.get("width").map(|width| window(width, &call.types[1])).transpose()?,
    })
}

pub fn documentation(kind: Kind, output: Output) -> Option<&'static Documentation> {
    let [values, with_replacement, state] = match kind {
        Kind::Uniform => uniform_sample::documentation(),
        Kind::Weighted => weighted_sample::documentation(),
        Kind::Distinct => distinct_sample::documentation(),
        Kind::Window => window_sample::documentation(),
        Kind::DistinctWindow => distinct_window_sample::documentation(),
    };
    match output {
        Output::Values => values,
        Output::WithReplacement => with_replacement,
        Output::State => state,
    }
}
