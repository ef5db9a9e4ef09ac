//! A hash that is equal for two values exactly when a distinct sample treats them as one. Plans use
//! it, and SQL cannot name it.

use std::sync::Arc;

use datafusion::arrow::array::UInt64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};

use crate::columns::hash::hash_column;

/// The draw that an aggregate gives `value` under `seed`. NULL has none.
pub fn hash_of(value: Expr, seed: u64) -> Expr {
    Identity::udf().call(vec![value, lit(seed)])
}

/// The scalar function behind [`hash_of`].
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Identity(Signature);

impl Identity {
    pub fn udf() -> Arc<ScalarUDF> {
        Arc::new(ScalarUDF::new_from_impl(Self(Signature::any(2, Volatility::Immutable))))
    }
}

impl ScalarUDFImpl for Identity {
    fn name(&self) -> &str {
        "sample_identity"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::UInt64)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = args.args[0].to_array(args.number_rows)?;
        let ColumnarValue::Scalar(ScalarValue::UInt64(Some(seed))) = args.args[1] else {
            return internal_err!("the seed of a hash is not a constant");
        };
        let hashes = UInt64Array::new(hash_column(&values, seed)?.into(), values.logical_nulls());
        Ok(ColumnarValue::Array(Arc::new(hashes)))
    }
}
