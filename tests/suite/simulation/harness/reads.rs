//! The steps that read: by the writer, by a follower, and through held snapshots.

use ebbstore::Location;

use super::check;
use super::world::{Held, World};

impl World {
    pub fn check(&mut self) {
        let (snapshot, now) = (self.snapshot(), self.reading());
        self.disk.clone().shielded(|| {
            check::files(self.writer());
            check::everything(&self.setup, &snapshot, &mut self.known.models, now);
            for held in &mut self.held {
                check::everything(&self.setup, &held.snapshot, &mut held.models, now);
            }
        });
    }

    pub fn check_no_leftovers(&mut self) {
        let holds_nothing =
            self.held.is_empty() && self.plans.is_empty() && self.outcomes.is_empty();
        if holds_nothing && self.process.is_alive() {
            let faults = self.disk.faults();
            self.disk.shielded(|| check::no_leftovers(self.writer(), faults));
            self.count("searches for leftovers");
        }
    }

    /// Checks that a follower sees every logged write, and nothing that was never tried.
    pub fn follow(&mut self) -> Held {
        let (options, now) = (self.setup.handle.options(&self.clock), self.reading());
        self.disk.clone().shielded(|| {
            let (process, follower) = self.follower.get_or_insert_with(|| {
                let process = self.disk.process();
                let follower = options.open_read_only(Location::storage(process.storage()));
                (process, follower.unwrap())
            });
            let snapshot = follower.snapshot().unwrap();
            assert!(snapshot.last_write() >= self.known.logged, "the follower lacks a write");
            let states = self.known.models.iter().chain(&self.known.doubts);
            let mut models = check::matching(&self.setup, (follower, &snapshot), states);
            check::everything(&self.setup, &snapshot, &mut models, now);
            Held { snapshot, models, process: process.clone() }
        })
    }

    pub fn hold(&mut self, by_follower: bool) {
        let held = match by_follower {
            true => self.follow(),
            false => Held {
                snapshot: self.snapshot(),
                models: self.known.models.clone(),
                process: self.process.clone(),
            },
        };
        self.held.truncate(2);
        self.held.push(held);
    }
}
