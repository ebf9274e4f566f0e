//! Finding the last commit: in its manifest, in its receipt, or failing both, by inference.

use std::sync::Arc;

use super::descriptions::Descriptions;
use super::findings::{Findings, as_damage};
use super::infer::infer;
use super::inventory::Inventory;
use super::log::Log;
use crate::collection::shared::load_finished;
use crate::error::{Error, ErrorKind, Result};
use crate::manifest::proto::decode_receipt;
use crate::manifest::{self, Manifest, Receipt};
use crate::segment::{SegmentInfo, check_fit};
use crate::storage::layout::{DESCRIPTIONS, MANIFESTS, RECEIPTS, list_numbered, numbered};
use crate::storage::{Lock, Storage};

/// Each retry means that a writer committed in the meantime.
const ATTEMPTS: usize = 100;

/// What the collection held at its last commit, as far as can be told.
pub(super) struct LastCommit {
    pub manifest: Manifest,
    /// Segments left out in favour of others with their rows. Their deletes still count.
    /// `None` unless the segments were inferred.
    pub superseded: Option<Vec<SegmentInfo>>,
}

/// The files that change, as they were at one moment.
pub(super) struct State {
    pub inventory: Inventory,
    pub log: Log,
    /// The newest manifest, pinned.
    newest: Result<(Manifest, Arc<Lock>)>,
}

impl State {
    pub fn read(storage: &dyn Storage) -> Result<Self> {
        // Before the manifest, which then covers every id in it.
        let inventory = Inventory::take(storage)?;
        for _ in 0..ATTEMPTS {
            let version = list_numbered(storage, MANIFESTS)?.pop();
            let newest = match load_finished(storage) {
                Err(error)
                    if !matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::Unsupported) =>
                {
                    return Err(error);
                }
                newest => newest,
            };
            let log = Log::read(storage)?;
            if list_numbered(storage, MANIFESTS)?.pop() == version {
                return Ok(Self { inventory, log, newest });
            }
        }
        Err(Error::new(ErrorKind::TimedOut, "the writer commits faster than this can follow"))
    }

    /// `None` if nothing that is left holds the schema.
    pub fn last_commit(
        &self,
        storage: &Arc<dyn Storage>,
        findings: &mut Findings,
    ) -> Result<Option<LastCommit>> {
        match &self.newest {
            Ok((manifest, _)) if self.is_current(&**storage, &Receipt::of(manifest)) => {
                findings.warnings.extend(
                    match read_receipt(&**storage, manifest.catalog.version) {
                        Err(error) if error.kind() != ErrorKind::NotFound => Some(as_damage(error)),
                        _ => None,
                    },
                );
                return Ok(Some(LastCommit { manifest: manifest.clone(), superseded: None }));
            }
            Ok((manifest, _)) => {
                findings.report(manifest::stale_manifest(&**storage, manifest.catalog.version));
            }
            Err(error) if error.kind() == ErrorKind::Corrupt => findings.report(error.clone()),
            Err(error) => {
                // A newer format would show in the receipt too.
                let version = list_numbered(&**storage, MANIFESTS)?.pop().unwrap_or(0);
                let damage = as_damage(error.clone());
                if damage.kind() != ErrorKind::Corrupt || read_receipt(&**storage, version).is_err()
                {
                    return Err(error.clone());
                }
                findings.report(damage);
            }
        }
        self.rebuild(storage, findings)
    }

    fn rebuild(
        &self,
        shared: &Arc<dyn Storage>,
        findings: &mut Findings,
    ) -> Result<Option<LastCommit>> {
        let storage = &**shared;
        let older = newest_readable(storage, MANIFESTS, |number| {
            manifest::read(storage, number).map_err(as_damage)
        })?;
        let receipt = newest_readable(storage, RECEIPTS, |number| read_receipt(storage, number))?;
        let receipts = older.iter().map(Receipt::of).chain(receipt);
        let receipt = receipts.max_by_key(|receipt| receipt.catalog.version);
        let descriptions = Descriptions::read(storage, &self.inventory, older.as_ref());
        let last_version = last_version(storage)?;
        match receipt {
            Some(receipt)
                if receipt.catalog.version == last_version
                    && self.is_current(storage, &receipt) =>
            {
                findings.actions.push(format!(
                    "rebuild the manifest from the receipt of commit {last_version}"
                ));
                let manifest = from_receipt(storage, receipt, &descriptions, findings);
                Ok(Some(LastCommit { manifest, superseded: None }))
            }
            earlier => infer(shared, self, earlier, &descriptions, findings),
        }
    }

    /// False if the other files show that there has been a later commit.
    fn is_current(&self, storage: &dyn Storage, Receipt { catalog, deltas }: &Receipt) -> bool {
        if self.inventory.ids().any(|id| id >= catalog.next_id) {
            return false;
        }
        let resumes_at =
            self.log.starts_after(catalog.first_log).filter(|&at| at > catalog.flushed);
        let is_gone = |id: &i64| deltas.contains_key(id) && !self.inventory.describes(*id);
        if resumes_at.is_none() && !deltas.keys().any(is_gone) {
            return true;
        }
        // The log, or a segment, is lost unless other segments have taken its place.
        !Descriptions::read(storage, &self.inventory, None).segments().any(|info| {
            let written = info.last_write();
            info.compaction_from.iter().any(is_gone)
                || (catalog.flushed < written && Some(written) <= resumes_at)
        })
    }
}

/// The highest number that a manifest is known to have had.
pub(super) fn last_version(storage: &dyn Storage) -> Result<u64> {
    let last = |folder| Ok::<_, Error>(list_numbered(storage, folder)?.pop().unwrap_or(0));
    Ok(last(MANIFESTS)?.max(last(RECEIPTS)?))
}

fn read_receipt(storage: &dyn Storage, version: u64) -> Result<Receipt> {
    let path = numbered(RECEIPTS, version);
    let checked = |receipt: Receipt| match receipt.catalog.version {
        own if own == version => Ok(receipt),
        own => Err(Error::corrupt(format!("the file holds receipt {own}"))),
    };
    (decode_receipt(&storage.read(&path)?).and_then(checked))
        .map_err(|error| error.in_file(storage.describe(&path)))
}

fn newest_readable<T>(
    storage: &dyn Storage,
    folder: &str,
    read: impl Fn(u64) -> Result<T>,
) -> Result<Option<T>> {
    let mut all = list_numbered(storage, folder)?.into_iter().rev().map(read);
    let is_damage = |error: &Error| error.kind() == ErrorKind::Corrupt;
    all.find(|result| !result.as_ref().is_err_and(is_damage)).transpose()
}

fn from_receipt(
    storage: &dyn Storage,
    Receipt { catalog, deltas }: Receipt,
    descriptions: &Descriptions,
    findings: &mut Findings,
) -> Manifest {
    let mut segments = Vec::new();
    for (id, deltas) in deltas {
        let in_folder = |error: Error| error.in_file(storage.describe(DESCRIPTIONS));
        let described = descriptions.readable.get(&id).ok_or_else(|| {
            let missing = || Error::corrupt(format!("every file of segment {id} is missing"));
            descriptions.unreadable.get(&id).cloned().map_or_else(missing, as_damage)
        });
        let info = described.map(|described| SegmentInfo { deltas, ..(*described.info).clone() });
        match info.and_then(|info| check_fit(&info, &catalog.schema).map(|()| info)) {
            Ok(info) => segments.push(Arc::new(info)),
            Err(error) => give_up_undescribed(id, in_folder(error), findings),
        }
    }
    Manifest { catalog, segments }
}

pub(super) fn give_up_undescribed(segment: i64, why: Error, findings: &mut Findings) {
    findings.report(why);
    findings.actions.push(format!("set segment {segment} aside"));
    findings.losses.push(format!(
        "the rows of segment {segment} are lost, or if it held only deletes, those are undone"
    ));
}
