//! A number that is equal for two values just when a distinct sample takes them for one. Plans
//! use it, and SQL cannot name it.

use std::sync::Arc;

use datafusion::arrow::array::UInt64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::columns::hash::hash_column;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Identity(Signature);

impl Identity {
    pub fn udf() -> Arc<ScalarUDF> {
        Arc::new(ScalarUDF::new_from_impl(Self(Signature::any(1, Volatility::Immutable))))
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
        let hashes = UInt64Array::new(hash_column(&values, 0)?.into(), values.logical_nulls());
        Ok(ColumnarValue::Array(Arc::new(hashes)))
    }
}
