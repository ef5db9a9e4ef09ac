//! A field that has no part in whether two functions are equal.

use std::hash::{Hash, Hasher};

/// A wrapper whose contents `Eq` and `Hash` ignore.
#[derive(Clone, Debug, Default)]
pub struct IgnoredByEq<T>(pub T);

impl<T> PartialEq for IgnoredByEq<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T> Eq for IgnoredByEq<T> {}

impl<T> Hash for IgnoredByEq<T> {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
