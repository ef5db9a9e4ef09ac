//! The constant last argument that keeps a fresh call from equalling another.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};

const MARK: &str = "call #";

pub fn mark(number: usize) -> Expr {
    lit(format!("{MARK}{number}"))
}

pub fn is_mark(value: &ScalarValue) -> bool {
    matches!(value, ScalarValue::Utf8(Some(text)) if text.starts_with(MARK))
}

/// A call's arguments without its mark.
pub fn unmarked(arguments: &[Expr]) -> &[Expr] {
    match arguments {
        [own @ .., Expr::Literal(last, _)] if is_mark(last) => own,
        all => all,
    }
}
