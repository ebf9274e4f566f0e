//! Reading: scan, get, count and search over a snapshot.
//!
//! A [`View`] is all that a read can see, and a [`Selector`] binds a query's conditions to it. Each
//! kind of read asks the selector which rows match, whole chunks at once or a few rows by their keys,
//! and hands those that it wants to a [`Projection`](projection::Projection).

mod any_segment;
mod builder;
mod cursor;
mod hosted;
mod key_walk;
mod lookup;
mod picked;
mod projection;
mod reader;
mod scan;
mod search;
mod segment_view;
mod selector;
mod snapshot;
mod top;
mod unflushed;
mod view;

pub(crate) use any_segment::{AnySegment, Located};
pub use builder::Query;
pub use cursor::Cursor;
pub use hosted::SegmentReader;
pub(crate) use lookup::Found;
pub(crate) use picked::Picked;
pub(crate) use projection::Projection;
pub use scan::Scan;
pub use search::Search;
pub use segment_view::SegmentView;
pub(crate) use selector::{FEW_ROWS, Matching, Selector};
pub use snapshot::Snapshot;
pub(crate) use snapshot::{DEFAULT_CACHE_BYTES, ReadTime};
pub(crate) use view::View;
