//! Reading: scan, get, count and search over a snapshot.

mod any_segment;
mod builder;
mod lookup;
mod projection;
mod reader;
mod scan;
mod search;
mod segment_view;
mod selector;
mod snapshot;
mod view;

pub(crate) use any_segment::AnySegment;
pub use builder::Query;
pub use scan::Scan;
pub use search::Search;
pub use segment_view::SegmentView;
pub(crate) use selector::{Keeping, Located, Selector};
pub use snapshot::Snapshot;
pub(crate) use snapshot::{DEFAULT_CACHE_BYTES, ReadTime};
pub(crate) use view::View;
