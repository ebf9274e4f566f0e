//! Each step of a history, taken on the collection and on the model.

use std::ops::Range;

use ebbstore::{Collection, Durability, Error, ErrorKind, HolderKind, Timestamp, Written};

use super::check;
use super::disk::Medium;
use super::history::{Ending, Step};
use super::model::{Change, GENERATED, KEYS, Model, Row, Rule, SECOND, Settings, YEAR};
use super::table::{TIME_FIELDS, partition_name};
use super::world::World;

impl World {
    pub fn take(&mut self, step: &Step) {
        let (settings, now, synced) = (self.model().settings, self.now(), self.known.synced);
        self.replica.expect(step);
        match *step {
            Step::Insert { .. }
            | Step::Update { .. }
            | Step::UpdateWhere(_)
            | Step::Hit { .. }
            | Step::Delete { .. }
            | Step::DeleteWhere { .. }
            | Step::Batch(_) => {
                let change = self.change_of(step);
                self.write_next(change);
            }
            Step::InsertGenerated { rows, width } => {
                let mut rows = self.rows(&(0..KEYS), rows, width);
                rows.iter_mut()
                    .filter(|_| self.setup.has_auto_id)
                    .for_each(|row| row.key = GENERATED);
                self.write_next(Change::Insert { partition: 0, rows, batches: 2 });
            }
            // A host's write goes by its own time, at which no read can tell which rows are left.
            Step::InsertIfAbsent(_) | Step::Guarded(_) if self.setup.has_host => {}
            Step::InsertIfAbsent(ref keys) => {
                self.live_keys();
                let rows = self.rows(keys, 6, 300);
                self.write_next(Change::InsertIfAbsent(rows));
            }
            Step::Guarded(ref keys) => self.guarded_hit(keys),
            Step::Switch => self.switch(),
            Step::Erase { ref keys, by_filter } => self.erase(keys, by_filter),
            Step::Backup(fault) => self.back_up(fault),
            Step::AbandonedInsert => self.abandon_insert(),
            Step::Tick if self.setup.has_host => self.write_next(Change::Tick),
            Step::Tick | Step::Sync => {
                if self.attempt(Vec::new(), Collection::sync).is_some() {
                    self.known.synced = self.known.logged;
                }
            }
            Step::Flush => {
                if self.attempt(Vec::new(), Collection::flush).is_some() {
                    assert_eq!(self.writer().flushed_timestamp(), self.model().last_write());
                }
            }
            Step::Compact { is_forced } => self.compact_watched(is_forced),
            Step::Maintain => self.compact(Collection::maintain),
            Step::Plan { is_forced } => self.plan(is_forced),
            Step::Execute => self.execute(),
            Step::Commit { which, keeps } => self.commit(which, keeps),
            Step::Collect => {
                if self.attempt(Vec::new(), Collection::collect_garbage).is_some() {
                    self.check_no_leftovers();
                }
            }
            Step::TogglePartition(partition) => self.toggle_partition(partition),
            Step::SetRule(rule @ Rule::Field(1)) => {
                self.alter(Settings { rule, added: settings.added.or(Some(None)), ..settings });
            }
            Step::SetRule(rule) => self.alter(Settings { rule, ..settings }),
            Step::SetRetention(retention, purge_within) => {
                self.alter(Settings { retention, purge_within, ..settings });
            }
            Step::AddField(default) => {
                let default = default.map(|seconds| now + seconds * SECOND);
                self.alter(Settings { added: settings.added.or(Some(default)), ..settings });
            }
            Step::DropField => self.drop_field(),
            Step::MoveClock(micros) => self.move_clock(micros),
            Step::Check => self.check(),
            Step::Read => {
                let read = |snapshot| check::present(&snapshot, &mut self.known.models, now);
                let result = self.writer.as_ref().unwrap().snapshot().and_then(read);
                result.unwrap_or_else(|error| self.excuse(&error));
            }
            Step::Follow => drop(self.follow()),
            Step::Hold { by_follower } => self.hold(by_follower),
            Step::Release => {
                self.check();
                self.held.clear();
            }
            Step::Replicate { holds } => self.replicate(holds),
            Step::Arm(fault, after) => self.disk.arm(fault, after),
            Step::Reopen(Ending::Stall, _) if self.setup.medium == Medium::Local => {
                let second = self.disk.shielded(|| Collection::open(self.location()));
                assert_eq!(second.unwrap_err().kind(), ErrorKind::Locked);
            }
            Step::Reopen(ending, handle) => {
                self.setup.handle = handle.unwrap_or(self.setup.handle);
                self.reopen(ending);
            }
        }
        self.settle();
        // More has been promised than at the last operation, so the same disk is a new case.
        if self.crash_depth > 0 && self.known.synced > synced {
            self.crash_copy(self.disk.image());
        }
    }

    fn change_of(&mut self, step: &Step) -> Change {
        match *step {
            Step::Insert { partition, ref keys, rows, width, batches } => {
                let (partition, rows) = (self.existing(partition), self.rows(keys, rows, width));
                Change::Insert { partition, rows, batches }
            }
            Step::Update { ref keys, rows, width, renews } => {
                Change::Update { rows: self.rows(keys, rows, width), renews }
            }
            Step::UpdateWhere(ref keys) => Change::UpdateWhere(self.rows(keys, 1, 8)[0]),
            Step::Hit { ref keys, count, renews, is_conditional } => {
                let rows = self.rows(keys, count, 8);
                let (amount, renewal) = (rows[0].serial.into(), renews.then_some(rows[0].times[0]));
                Change::Hit {
                    keys: rows.iter().map(|row| row.key).collect(),
                    amount,
                    renewal,
                    is_conditional,
                }
            }
            Step::Delete { ref keys, count } => {
                Change::Delete((0..count).map(|_| self.luck.u8(keys.clone())).collect())
            }
            Step::DeleteWhere { partition, ref keys } => {
                let partition = partition.map(|partition| self.existing(partition));
                Change::DeleteWhere { partition, keys: keys.clone() }
            }
            Step::Batch(ref parts) => {
                Change::Batch(parts.iter().map(|part| self.change_of(part)).collect())
            }
            _ => panic!("{step:?} is no write"),
        }
    }

    /// A read settles which of the rows that may be gone are.
    fn live_keys(&mut self) -> Vec<u8> {
        let (snapshot, now) = (self.snapshot(), self.now());
        self.disk.shielded(|| check::present(&snapshot, &mut self.known.models, now)).unwrap();
        self.model().present_rows(now).iter().map(|(_, row)| row.key).collect()
    }

    fn guarded_hit(&mut self, keys: &Range<u8>) {
        let key = self.luck.u8(keys.clone());
        let is_live = self.live_keys().contains(&key);
        let hit = self.change_of(&Step::Hit {
            keys: keys.clone(),
            count: 5,
            renews: true,
            is_conditional: false,
        });
        let [wrong, right] = [!is_live, is_live]
            .map(|wanted| Change::Batch(vec![Change::Require(key, wanted), hit.clone()]));
        let error =
            self.disk.shielded(|| self.setup.write(self.writer(), None, &wrong)).unwrap_err();
        if error.kind() == ErrorKind::Conflict {
            self.count("conflicts")
        } else {
            self.excuse(&error)
        }
        self.write_next(right);
    }

    fn drop_field(&mut self) {
        if !self.known.models.iter().all(Model::may_drop_field) {
            return;
        }
        // A host gives up on the writes that failed, since they may have values for the field.
        let last_write = self.model().last_write();
        self.known.host_log.retain(|(at, _)| *at <= last_write);
        let drop =
            |collection: &Collection| collection.alter(|schema| schema.drop_field(TIME_FIELDS[1]));
        if self.attempt(self.changed(Model::drop_field), drop).is_some() {
            self.count("dropped fields");
        }
    }

    fn move_clock(&mut self, by: i64) {
        // Timestamps begin in 1970.
        let now = Some(self.now() + by).filter(|&now| now > YEAR).unwrap_or(self.now());
        self.known.was_put_back |= by <= -SECOND;
        self.known.retained.iter_mut().for_each(|(_, lowest)| *lowest = now.min(*lowest));
        self.clock.set(now);
    }

    fn erase(&mut self, keys: &Range<u8>, by_filter: bool) {
        let (setup, erased) = (self.setup, self.changed(|model| model.erase(keys)));
        // It can fail after its commit, while it removes files.
        self.known.models.extend(erased.clone());
        let done = self.attempt(erased, |collection| match by_filter {
            true => collection.erasure().matching(&setup.filter(keys)),
            false => collection.erasure().keys(&setup.keys(keys.clone())),
        });
        let Some(done) = done.filter(|_| self.process.is_alive()) else { return };
        self.count(if done.rows > 0 { "erasures" } else { "erasures of no row" });
        self.disk.shielded(|| {
            // A filter finds no key of which only a delete is left.
            if !by_filter {
                check::erased(self.writer(), keys);
            }
            let is_held = done.holders.iter().any(|holder| holder.kind == HolderKind::Snapshot);
            if !is_held && self.plans.is_empty() && self.outcomes.is_empty() {
                check::no_leftovers(self.writer(), self.disk.faults());
            }
        });
    }

    fn existing(&self, partition: u8) -> u8 {
        if self.model().partitions.contains(&partition) { partition } else { 0 }
    }

    fn rows(&mut self, keys: &Range<u8>, count: usize, width: usize) -> Vec<Row> {
        let (now, added, luck) = (self.now(), self.model().settings.added, &mut self.luck);
        let all_expire = luck.u8(..3) == 0;
        let serials = self.known.last_serial + 1..;
        self.known.last_serial += count as u32;
        let row = |serial| {
            let [own, second] = [(); 2].map(|()| match luck.u8(..10) {
                0..4 if !all_expire => None,
                4 if !all_expire => Some(luck.i64(-1..=0)),
                5 => Some(now + luck.i64(1..4) * SECOND + luck.i64(-1..=1)),
                _ => Some(now + luck.i64(-2..12) * SECOND),
            });
            let times = [own, added.and_then(|default| second.or(default))];
            Row { key: luck.u8(keys.clone()), serial, width, hits: 0, times }
        };
        serials.take(count).map(row).collect()
    }

    fn host_timestamp(&mut self) -> Option<Timestamp> {
        if !self.setup.has_host {
            return None;
        }
        // A host's time need not be the collection's.
        let skew = [0, 0, 0, -5, 2][self.luck.usize(..5)] * SECOND;
        let last = self.known.host_log.last().map(|(at, _)| *at).unwrap_or_default();
        let after_last = Timestamp::from_raw(last.max(self.model().last_write()).raw() + 1);
        Some(
            Timestamp::from_unix_micros(self.now() + skew)
                .max(after_last)
                .max(self.known.host_floor),
        )
    }

    fn write_next(&mut self, change: Change) {
        let supplied = self.host_timestamp();
        self.known.host_log.extend(supplied.map(|at| (at, change.clone())));
        self.write(supplied, &change);
    }

    pub fn write(&mut self, supplied: Option<Timestamp>, change: &Change) {
        let lacks_partition = |part: &Change| match part {
            Change::Insert { partition, .. }
            | Change::DeleteWhere { partition: Some(partition), .. } => {
                !self.model().partitions.contains(partition)
            }
            _ => false,
        };
        if change.parts().iter().any(lacks_partition) {
            return;
        }
        let (setup, now) = (self.setup, self.now());
        let (previous, earlier_doubts) = (self.model().last_write(), self.known.doubts.len());
        let next = self.changed(|model| model.write(supplied, change, now));
        let mut is_ruled_out = false;
        let write = |collection: &Collection| {
            let written = setup.write(collection, supplied, change);
            written.inspect_err(|error| {
                is_ruled_out = !error.is_in_doubt() && error.kind() != ErrorKind::MustReopen
            })
        };
        let Some(written) = self.attempt(next, write) else {
            // A write that is said not to be in doubt must never turn up.
            if is_ruled_out {
                self.known.doubts.truncate(earlier_doubts);
            }
            return;
        };
        assert!(written.as_ref().is_none_or(|written| !written.was_replayed()));
        let is_loaded =
            |written: &Written| written.timestamp() == self.writer().flushed_timestamp();
        match (change, written.as_ref().filter(|written| written.rows() > 0).map(is_loaded)) {
            (Change::Batch(_), Some(false)) => self.count("logged batches"),
            (Change::Batch(_), Some(true)) => self.count("large batches"),
            (Change::Update { .. } | Change::UpdateWhere(_), Some(_)) => self.count("updates"),
            _ => {}
        }
        let has_changes = written.as_ref().is_some_and(|written| written.rows() > 0);
        let at = written.map(|written| written.timestamp()).or(supplied).unwrap();
        assert!(
            at > previous && supplied.is_none_or(|supplied| supplied == at),
            "timestamps must rise"
        );
        if supplied.is_none() {
            let is_true = at.unix_millis() == now as u64 / 1000;
            assert!(is_true || self.known.was_put_back, "a timestamp does not show the clock");
            self.known.retained.push((at, now));
        }
        self.known.models =
            self.known.models.iter().filter_map(|model| model.through(at)).collect();
        // A write that failed must not turn up behind one that came after it.
        self.known.doubts.clear();
        let durability = setup.handle.durability(setup.is_shared);
        if durability != Durability::Unlogged {
            self.known.logged = at;
            let is_synced = durability == Durability::Synced && has_changes;
            if is_synced || setup.medium == Medium::ObjectStore {
                self.known.synced = at;
            }
        }
    }

    fn abandon_insert(&mut self) {
        let (setup, at, rows) =
            (self.setup, self.host_timestamp(), self.rows(&(0..KEYS), 40, 1000));
        let failure = Err(Error::new(ErrorKind::Cancelled, "the stream broke"));
        let batches = rows.chunks(36).map(|rows| Ok(setup.batch(rows))).chain([failure]);
        self.attempt(Vec::new(), |collection| {
            let write = at.into_iter().fold(collection.write(), |write, at| write.at(at));
            let error = write.insert_all(batches).unwrap_err();
            if error.kind() == ErrorKind::Cancelled { Ok(()) } else { Err(error) }
        });
    }

    fn alter(&mut self, settings: Settings) {
        let (schema, now) = (self.setup.schema(settings), self.now());
        if self.setup.has_host && settings.rule != self.model().settings.rule {
            let (oldest, last) = (self.snapshot().oldest_readable(), self.model().last_write());
            let floor =
                Timestamp::from_unix_micros(now).max(oldest).max(last).max(self.known.host_floor);
            self.known.host_floor = Timestamp::from_raw(floor.raw() + 1);
            self.known.host_log.retain(|(at, _)| *at <= last);
        }
        let next = self.changed(|model| model.alter(settings, now));
        self.attempt(next, |collection| collection.alter(|_| schema));
    }

    fn toggle_partition(&mut self, partition: u8) {
        let name = partition_name(partition);
        if self.model().partitions.contains(&partition) {
            let next = self.changed(|model| model.drop_partition(partition));
            self.attempt(next, |collection| collection.drop_partition(name));
        } else {
            let next = self.changed(|model| _ = model.partitions.insert(partition));
            self.attempt(next, |collection| collection.create_partition(name));
        }
    }
}
