//! Our table and operator as bytes, on top of Ballista's own codecs.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use ballista_core::serde::{BallistaLogicalExtensionCodec, BallistaPhysicalExtensionCodec};
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::file_format::FileFormatFactory;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Extension, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use prost::Message;

use super::job::ClusterJob;
use super::table::JobTable;
use super::task::TaskExec;
use crate::envelope::{self, Kind, required};

// Read as protobuf, these start with a wire type that does not exist, so none of Ballista's can.
const JOB: Kind = Kind { magic: *b"?EBJ", name: "cluster job" };
const ORDERS: Kind = Kind { magic: *b"?EBT", name: "cluster task" };

#[derive(Debug, Default)]
pub(super) struct Codec {
    logical: BallistaLogicalExtensionCodec,
    physical: BallistaPhysicalExtensionCodec,
}

fn seal(kind: Kind, message: &impl Message, out: &mut Vec<u8>) -> Result<()> {
    out.append(&mut envelope::seal(kind, message));
    Ok(())
}

impl LogicalExtensionCodec for Codec {
    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        match (&*table as &dyn Any).downcast_ref::<JobTable>() {
            Some(ours) => seal(JOB, &ours.job, out),
            None => self.logical.try_encode_table_provider(name, table, out),
        }
    }

    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        name: &TableReference,
        columns: SchemaRef,
        context: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        if !bytes.starts_with(&JOB.magic) {
            return self.logical.try_decode_table_provider(bytes, name, columns, context);
        }
        Ok(JobTable::new(envelope::open::<ClusterJob>(JOB, bytes)?)?)
    }

    fn try_encode(&self, node: &Extension, out: &mut Vec<u8>) -> Result<()> {
        self.logical.try_encode(node, out)
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[LogicalPlan],
        context: &TaskContext,
    ) -> Result<Extension> {
        self.logical.try_decode(bytes, inputs, context)
    }

    fn try_encode_file_format(
        &self,
        out: &mut Vec<u8>,
        format: Arc<dyn FileFormatFactory>,
    ) -> Result<()> {
        self.logical.try_encode_file_format(out, format)
    }

    fn try_decode_file_format(
        &self,
        bytes: &[u8],
        context: &TaskContext,
    ) -> Result<Arc<dyn FileFormatFactory>> {
        self.logical.try_decode_file_format(bytes, context)
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        out: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        match node.downcast_ref::<TaskExec>() {
            Some(task) => seal(ORDERS, &*task.orders, out),
            None => self.physical.try_encode(node, out, converter),
        }
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !bytes.starts_with(&ORDERS.magic) {
            return self.physical.try_decode(bytes, inputs, context, converter);
        }
        let input = required(inputs.first(), "input of the task")?.clone();
        Ok(Arc::new(TaskExec::new(envelope::open(ORDERS, bytes)?, input)?))
    }
}
