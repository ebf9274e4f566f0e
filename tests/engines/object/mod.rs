//! Collections on an S3 server.

mod leases;
mod storage;
mod writers;
