//! `seeded_random`. `docs/format.md` specifies its values.

use std::sync::Arc;

use datafusion::arrow::array::Float64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Documentation, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};
use datafusion_macros::user_doc;

use super::arguments::{check_count, check_type, signature};
use super::blame;
use crate::columns::hash::hash_column;
use crate::columns::numbers::{integer_bits, skip_nulls};
use crate::sampler::random::{Purpose, fold};

const NAME: &str = "seeded_random";
const PARAMETERS: [&str; 2] = ["key", "seed"];

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns a number that is uniform in [0, 1), and depends only on the key's value and the seed, in every release. NULL gives NULL.",
    syntax_example = "seeded_random(key[, seed])",
    sql_example = "```sql\nSELECT * FROM t WHERE seeded_random(visitor) < 0.1;\n```",
    argument(name = "key", description = "Any value, or a tuple."),
    argument(name = "seed", description = "An integer. The default is 0.")
)]
/// The scalar function `seeded_random`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct SeededRandom {
    signature: Signature,
}

impl SeededRandom {
    pub fn udf() -> Arc<ScalarUDF> {
        Arc::new(ScalarUDF::new_from_impl(Self {
            signature: signature(&PARAMETERS, Volatility::Immutable),
        }))
    }
}

fn numbers(arguments: &[ColumnarValue], rows: usize) -> Result<Float64Array> {
    let (keys, mut live) = (arguments[0].to_array(rows)?, None);
    skip_nulls(&mut live, &keys);
    let hashes = hash_column(&keys, 0)?.into_iter();
    let number = |key: u64, hash| (fold(key, hash) >> 11) as f64 / (1u64 << 53) as f64;
    let seeds = match arguments.get(1) {
        Some(ColumnarValue::Scalar(seed)) if !seed.is_null() => integer_bits(&seed.to_array()?)?.0,
        Some(seeds) => {
            let seeds = seeds.to_array(rows)?;
            skip_nulls(&mut live, &seeds);
            integer_bits(&seeds)?.0
        }
        None => vec![0].into(),
    };
    let numbers = match seeds[..] {
        [seed] => {
            let key = Purpose::Number.key(seed);
            hashes.map(|hash| number(key, hash)).collect()
        }
        _ => hashes
            .zip(&seeds)
            .map(|(hash, seed)| number(Purpose::Number.key(*seed), hash))
            .collect(),
    };
    Ok(Float64Array::new(numbers, live))
}

impl ScalarUDFImpl for SeededRandom {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        check_count(NAME, &PARAMETERS, 1, types.len())?;
        types.iter().skip(1).try_for_each(|seed| {
            check_type(NAME, "seed", seed, DataType::is_integer, "an integer")
        })?;
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let numbers = numbers(&args.args, args.number_rows).map_err(|error| blame(NAME, error))?;
        Ok(ColumnarValue::Array(Arc::new(numbers)))
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }
}
