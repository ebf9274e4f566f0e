//! Files and folders, each as programs see it and as the medium holds it.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebbstore::storage::Bytes;
use fastrand::Rng;

pub type Inode = usize;

const ROOT: Inode = 0;

#[derive(Clone, Default)]
struct Folder {
    names: BTreeMap<String, Inode>,
    durable: BTreeMap<String, Inode>,
    /// Links and, with `None`, unlinks since the last sync.
    pending: Vec<(String, Option<Inode>)>,
}

#[derive(Clone, Default)]
struct File {
    content: Bytes,
    durable: Bytes,
    pending: Vec<Change>,
}

#[derive(Clone)]
enum Change {
    Write(usize, Bytes),
    Truncate(usize),
}

impl Change {
    fn apply(&self, content: &mut Vec<u8>) {
        match self {
            Self::Write(offset, bytes) => overwrite(content, *offset, bytes),
            Self::Truncate(length) => content.resize(*length, 0),
        }
    }

    /// Applies all of it, none, its start, or scattered pieces.
    fn apply_some(&self, content: &mut Vec<u8>, luck: &mut Rng) {
        match (self, luck.u8(..5)) {
            (_, 0 | 1) => self.apply(content),
            (Self::Write(offset, bytes), 2) => {
                overwrite(content, *offset, &bytes[..luck.usize(..=bytes.len())]);
            }
            (Self::Write(offset, bytes), 3) => {
                let size = 16 << luck.u8(..6);
                for (at, piece) in bytes.chunks(size).enumerate().filter(|_| luck.bool()) {
                    overwrite(content, offset + at * size, piece);
                }
            }
            _ => {}
        }
    }
}

fn overwrite(content: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    content.resize(content.len().max(end), 0);
    content[offset..end].copy_from_slice(bytes);
}

/// Cloning is cheap, so that the state at each step can be crashed on the side.
#[derive(Clone)]
pub struct Tree {
    folders: BTreeMap<Inode, Arc<Folder>>,
    files: BTreeMap<Inode, Arc<File>>,
    last_inode: Inode,
    /// Rises whenever what a crash could leave changes.
    pub revision: u64,
}

impl Default for Tree {
    fn default() -> Self {
        let folders = BTreeMap::from([(ROOT, Arc::default())]);
        Self { folders, files: BTreeMap::new(), last_inode: ROOT, revision: 0 }
    }
}

impl Tree {
    pub fn find_file(&self, path: &str) -> Option<Inode> {
        self.find(path).filter(|inode| self.files.contains_key(inode))
    }

    pub fn find_folder(&self, path: &str) -> Option<Inode> {
        self.find(path).filter(|inode| self.folders.contains_key(inode))
    }

    pub fn content(&self, file: Inode) -> Bytes {
        self.files[&file].content.clone()
    }

    pub fn list(&self, folder: &str) -> Vec<(String, u64)> {
        let Some(inode) = self.find_folder(folder) else { return Vec::new() };
        let mut found = Vec::new();
        self.list_into(inode, folder, &mut found);
        found
    }

    pub fn create(&mut self, path: &str) -> Inode {
        self.last_inode += 1;
        let file = self.last_inode;
        self.files.insert(file, Arc::default());
        self.link(path, file);
        file
    }

    /// Names a file, making any folders on the way.
    pub fn link(&mut self, path: &str, inode: Inode) {
        let (parent, name) = split(path);
        let folder = self.find_folder(parent).unwrap_or_else(|| {
            self.last_inode += 1;
            let folder = self.last_inode;
            self.folders.insert(folder, Arc::default());
            self.link(parent, folder);
            folder
        });
        self.set_name(folder, name, Some(inode));
    }

    /// Like the local storage, also removes the folders that this empties, except at the top.
    pub fn unlink(&mut self, path: &str) {
        let (parent, name) = split(path);
        let (Some(_), Some(folder)) = (self.find(path), self.find_folder(parent)) else { return };
        self.set_name(folder, name, None);
        if parent.contains('/') && self.folders[&folder].names.is_empty() {
            self.unlink(parent);
        }
    }

    pub fn write_at(&mut self, file: Inode, offset: usize, bytes: Bytes) {
        self.change(file, Change::Write(offset, bytes));
    }

    pub fn truncate(&mut self, file: Inode, length: usize) {
        self.change(file, Change::Truncate(length));
    }

    pub fn sync_file(&mut self, file: Inode) {
        self.write_back(file, Change::apply);
    }

    /// Fails a sync as Linux does: bytes that were not written stay visible, and count as clean.
    pub fn fail_sync(&mut self, file: Inode, luck: &mut Rng) {
        self.write_back(file, |change, content| change.apply_some(content, luck));
    }

    pub fn sync_folder(&mut self, folder: Inode) {
        if !self.folders[&folder].pending.is_empty() {
            let folder = self.folder_mut(folder);
            (folder.durable, folder.pending) = (folder.names.clone(), Vec::new());
        }
    }

    /// What a loss of power leaves: all that was synced, and some of the rest.
    pub fn after_power_cut(&self, luck: &mut Rng) -> Self {
        // A name must survive at every level of a path, so even odds would nearly always lose it.
        let (odds, keeps_content) = ([0, 50, 90, 100][luck.usize(..4)], luck.u8(..4) > 0);
        let mut after = Self { last_inode: self.last_inode, ..Self::default() };
        let mut reached = vec![ROOT];
        while let Some(inode) = reached.pop() {
            if let Some(file) = self.files.get(&inode) {
                let mut durable = file.durable.clone();
                if keeps_content && !file.pending.is_empty() {
                    let mut content = durable.to_vec();
                    file.pending.iter().for_each(|change| change.apply_some(&mut content, luck));
                    durable = content.into();
                }
                let file = File { content: durable.clone(), durable, pending: Vec::new() };
                after.files.insert(inode, Arc::new(file));
                continue;
            }
            let folder = &self.folders[&inode];
            let mut names = folder.durable.clone();
            for (name, target) in folder.pending.iter().filter(|_| luck.u8(..100) < odds) {
                match target {
                    Some(target) => names.insert(name.clone(), *target),
                    None => names.remove(name),
                };
            }
            reached.extend(names.values());
            let folder = Folder { durable: names.clone(), names, pending: Vec::new() };
            after.folders.insert(inode, Arc::new(folder));
        }
        after
    }

    fn find(&self, path: &str) -> Option<Inode> {
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(ROOT, |folder, name| self.folders.get(&folder)?.names.get(name).copied())
    }

    fn list_into(&self, folder: Inode, prefix: &str, found: &mut Vec<(String, u64)>) {
        for (name, inode) in &self.folders[&folder].names {
            let path = if prefix.is_empty() { name.clone() } else { format!("{prefix}/{name}") };
            match self.files.get(inode) {
                Some(file) => found.push((path, file.content.len() as u64)),
                None => self.list_into(*inode, &path, found),
            }
        }
    }

    fn set_name(&mut self, folder: Inode, name: &str, target: Option<Inode>) {
        let folder = self.folder_mut(folder);
        match target {
            Some(target) => folder.names.insert(name.into(), target),
            None => folder.names.remove(name),
        };
        folder.pending.push((name.into(), target));
    }

    fn change(&mut self, file: Inode, change: Change) {
        let file = self.file_mut(file);
        let mut content = file.content.to_vec();
        change.apply(&mut content);
        file.content = content.into();
        file.pending.push(change);
    }

    fn write_back(&mut self, file: Inode, mut apply: impl FnMut(&Change, &mut Vec<u8>)) {
        if !self.files[&file].pending.is_empty() {
            let file = self.file_mut(file);
            let mut durable = file.durable.to_vec();
            file.pending.drain(..).for_each(|change| apply(&change, &mut durable));
            durable.resize(file.content.len(), 0);
            file.durable = durable.into();
        }
    }

    fn file_mut(&mut self, file: Inode) -> &mut File {
        self.revision += 1;
        Arc::make_mut(self.files.get_mut(&file).unwrap())
    }

    fn folder_mut(&mut self, folder: Inode) -> &mut Folder {
        self.revision += 1;
        Arc::make_mut(self.folders.get_mut(&folder).unwrap())
    }
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}
