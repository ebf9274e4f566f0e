//! Collections on an S3 server, and on Azurite.

mod azure;
mod leases;
mod reads;
mod services;
mod storage;
mod writers;
