//! The JSON paths that a filter names, merged so that one pass over a document finds them all.

use std::collections::BTreeMap;

use crate::filter::syntax::Step;

#[derive(Debug, Default)]
pub(in crate::filter) struct PathTree {
    /// The number of the path that ends here.
    pub path: Option<usize>,
    pub keys: BTreeMap<String, PathTree>,
    pub indices: BTreeMap<u32, PathTree>,
}

impl PathTree {
    /// The path's number, which is `next` if it is new.
    pub fn insert<'a>(&mut self, steps: impl Iterator<Item = &'a Step>, next: usize) -> usize {
        let end = steps.fold(self, |tree, step| match step {
            Step::Key(key) => tree.keys.entry(key.clone()).or_default(),
            Step::Index(index) => tree.indices.entry(*index).or_default(),
        });
        *end.path.get_or_insert(next)
    }
}
