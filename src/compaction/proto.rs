//! Plans and outcomes as protobuf.

use std::sync::Arc;

use prost::Message;

use super::plan::MAX_ATTEMPTS;
use super::{Grouping, Kind, Outcome, Plan, Reason};
use crate::envelope::required;
use crate::error::{Error, Result};
use crate::schema::Schema;
use crate::schema::proto::{MomentMessage, SchemaMessage};
use crate::segment::proto::SegmentMessage;
use crate::segment::{Level, SegmentInfo};
use crate::storage::layout::MAX_ID;

#[derive(Message)]
pub(super) struct PlanMessage {
    #[prost(string, tag = "1")]
    kind: String,
    #[prost(string, tag = "2")]
    reason: String,
    #[prost(message, optional, tag = "3")]
    schema: Option<SchemaMessage>,
    #[prost(message, optional, tag = "4")]
    horizon: Option<MomentMessage>,
    #[prost(message, repeated, tag = "5")]
    inputs: Vec<SegmentMessage>,
    #[prost(message, repeated, tag = "6")]
    level_zero: Vec<SegmentMessage>,
    #[prost(bool, tag = "7")]
    retires_level_zero: bool,
    #[prost(uint64, tag = "8")]
    max_segment_bytes: u64,
    #[prost(int64, tag = "9")]
    first_id: i64,
    #[prost(int64, tag = "10")]
    attempts: i64,
    #[prost(bool, tag = "20")]
    is_grouped: bool,
    #[prost(uint64, optional, tag = "21")]
    segment_cost: Option<u64>,
}

#[derive(Message)]
pub(super) struct OutcomeMessage {
    #[prost(message, optional, tag = "1")]
    plan: Option<PlanMessage>,
    #[prost(message, repeated, tag = "2")]
    segments: Vec<SegmentMessage>,
    #[prost(uint64, tag = "3")]
    rows_deleted: u64,
    #[prost(uint64, tag = "4")]
    rows_expired: u64,
}

impl PlanMessage {
    pub fn new(plan: &Plan) -> Self {
        Self {
            kind: plan.kind.name().into(),
            reason: plan.reason.name().into(),
            schema: Some(SchemaMessage::new(&plan.schema)),
            horizon: Some(MomentMessage::new(plan.horizon)),
            inputs: messages(&plan.inputs),
            level_zero: messages(&plan.level_zero),
            retires_level_zero: plan.retires_level_zero,
            max_segment_bytes: plan.max_segment_bytes,
            first_id: plan.first_id,
            attempts: plan.attempts,
            is_grouped: plan.grouping != Grouping::Off,
            segment_cost: match plan.grouping {
                Grouping::Split { segment_cost } => Some(segment_cost),
                Grouping::Off | Grouping::Join => None,
            },
        }
    }

    pub fn into_plan(self) -> Result<Plan> {
        let unknown = |name: &str| Error::unsupported(format!("unknown compaction {name:?}"));
        let kind = Kind::ALL.into_iter().find(|kind| kind.name() == self.kind);
        let schema = required(self.schema, "schema")?.into_schema()?;
        let plan = Plan {
            kind: kind.ok_or_else(|| unknown(&self.kind))?,
            reason: Reason::from_name(&self.reason).ok_or_else(|| unknown(&self.reason))?,
            horizon: required(self.horizon, "horizon")?.into_moment(),
            inputs: segments(self.inputs, &schema, Level::L1)?,
            level_zero: segments(self.level_zero, &schema, Level::L0)?,
            retires_level_zero: self.retires_level_zero,
            max_segment_bytes: self.max_segment_bytes.max(1),
            grouping: match (self.is_grouped, self.segment_cost) {
                (false, _) => Grouping::Off,
                (true, None) => Grouping::Join,
                (true, Some(segment_cost)) => Grouping::Split { segment_cost },
            },
            first_id: self.first_id,
            attempts: self.attempts,
            job: None,
            schema,
        };
        let has_valid_ids = (0..=MAX_ATTEMPTS).contains(&plan.attempts)
            && (0..=MAX_ID - plan.attempts * plan.ids_per_attempt()).contains(&plan.first_id);
        has_valid_ids
            .then_some(plan)
            .ok_or_else(|| Error::corrupt("the plan's ids are out of range"))
    }
}

impl OutcomeMessage {
    pub fn new(Outcome { plan, segments, dropped }: &Outcome) -> Self {
        let (rows_deleted, rows_expired) = *dropped;
        let plan = Some(PlanMessage::new(plan));
        Self { plan, segments: messages(segments), rows_deleted, rows_expired }
    }

    pub fn into_outcome(self) -> Result<Outcome> {
        let plan = required(self.plan, "plan")?.into_plan()?;
        let segments = segments(self.segments, &plan.schema, Level::L1)?;
        Ok(Outcome { plan, segments, dropped: (self.rows_deleted, self.rows_expired) })
    }
}

fn messages(segments: &[Arc<SegmentInfo>]) -> Vec<SegmentMessage> {
    segments.iter().map(|info| SegmentMessage::new(info)).collect()
}

fn segments(
    all: Vec<SegmentMessage>,
    schema: &Schema,
    level: Level,
) -> Result<Vec<Arc<SegmentInfo>>> {
    let convert = |message: SegmentMessage| match message.into_info_of(schema)? {
        info if info.level() == level => Ok(info),
        info => Err(Error::corrupt(format!("segment {} has the wrong level", info.id()))),
    };
    all.into_iter().map(convert).collect()
}
