//! Backups to a second disk, which has faults and loses power as the first does.

use ebbstore::{Collection, ErrorKind, Location, Options, Timestamp};

use super::check;
use super::disk::{Disk, Fault};
use super::model::Model;
use super::world::World;

#[derive(Clone)]
pub struct Backup {
    disk: Disk,
    /// The states that it may hold.
    models: Vec<Model>,
    is_finished: bool,
}

impl Backup {
    pub fn on(disk: Disk) -> Self {
        Self { disk, models: Vec::new(), is_finished: false }
    }

    fn location(&self) -> Location {
        Location::storage(self.disk.process().storage())
    }
}

impl World {
    pub fn back_up(&mut self, fault: Option<(Fault, u32)>) {
        let fresh = Backup::on(Disk::new(self.setup.backup_medium, self.luck.u64(..)));
        let last_write = self.model().last_write();
        // A loss of power can take from the collection what its backup has, and it must keep that.
        let is_ahead = |backup: &Backup| backup.models.iter().any(|m| m.last_write() > last_write);
        let mut backup = self.backup.take().filter(|backup| !is_ahead(backup)).unwrap_or(fresh);
        if let Some((fault, after)) = fault {
            backup.disk.arm(fault, after);
        }
        let (faults, to) = (backup.disk.faults(), backup.location());
        let writer = self.writer().clone();
        let (result, images) =
            self.crashing_everywhere(|| backup.disk.imaged(|| writer.backup(to)));
        backup.disk.heal();
        backup.models.extend(self.known.models.clone());
        for image in images.into_iter().filter(|_| self.crash_depth > 0).collect::<Vec<_>>() {
            let mut copy =
                Backup { disk: Disk::from_image(image, self.luck.u64(..)), ..backup.clone() };
            copy.disk.cut_power();
            self.check_backup(&mut copy);
            if self.process.is_alive() {
                self.disk.shielded(|| writer.backup(copy.location())).unwrap();
                self.check_finished(&mut copy, last_write);
            }
            self.count("crash points");
            self.count("crash points in a backup");
        }
        match result {
            Ok(done) => {
                assert_eq!(done.last_write, last_write);
                self.check_finished(&mut backup, last_write);
                self.count("backups");
            }
            Err(error) if backup.disk.faults() == faults => self.excuse(&error),
            Err(_) => self.count("interrupted backups"),
        }
        if self.luck.bool() {
            backup.disk.cut_power();
        }
        self.check_backup(&mut backup);
        self.backup = Some(backup);
    }

    fn check_finished(&self, backup: &mut Backup, last_write: Timestamp) {
        backup.disk.cut_power();
        (backup.models, backup.is_finished) = (self.known.models.clone(), true);
        self.check_backup(backup);
        assert!(backup.models.iter().all(|model| model.last_write() == last_write));
    }

    /// It holds one of the backups that were begun, whole, or if none has finished, may not open.
    fn check_backup(&self, backup: &mut Backup) {
        let opened = Options::default().clock(self.clock.clone()).open_read_only(backup.location());
        let collection: Collection = match opened {
            Err(error) if !backup.is_finished && error.kind() == ErrorKind::NotFound => return,
            opened => opened.unwrap(),
        };
        let snapshot = collection.snapshot().unwrap();
        let whole =
            backup.models.iter().filter(|model| model.last_write() == snapshot.last_write());
        let mut models = check::matching(&self.setup, (&collection, &snapshot), whole);
        check::files(&collection);
        check::everything(&self.setup, &snapshot, &mut models, self.reading());
        let found = ebbstore::repair::verify(backup.location()).unwrap();
        assert!(found.is_sound(), "{:?}", found.problems);
    }
}
