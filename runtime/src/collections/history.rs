//! The versions of one vector, kept as Baker's persistent arrays are.
//!
//! One version, the root, has the items. Each other has the one change that leads to it from a
//! neighbour nearer the root. Going to another version makes that one the root, and turns the
//! changes on the way round.

use std::sync::Arc;

#[derive(Clone)]
pub(super) enum Change<T> {
    Set(usize, T),
    Push(T),
    Pop,
}

impl<T> Change<T> {
    /// Returns the change that undoes this one.
    #[inline]
    pub fn apply(self, items: &mut Vec<T>) -> Self {
        match self {
            Self::Set(index, item) => Self::Set(index, std::mem::replace(&mut items[index], item)),
            Self::Push(item) => {
                items.push(item);
                Self::Pop
            }
            Self::Pop => Self::Push(items.pop().expect("only what is there is popped")),
        }
    }
}

struct Version<T> {
    /// The handles and the versions that refer to it.
    references: usize,
    /// `None` for the root, and for a free place.
    from: Option<(usize, Change<T>)>,
}

pub(super) struct History<T> {
    /// Handles that are reading the root hold it too, and it changes only while none does.
    /// It is `None` only in the middle of `advance`.
    items: Option<Arc<Vec<T>>>,
    versions: Vec<Version<T>>,
    free: Vec<usize>,
}

impl<T> History<T> {
    /// Version 0 has `items`, and one reference.
    pub fn new(items: Arc<Vec<T>>) -> Self {
        Self { items: Some(items), versions: vec![Version { references: 1, from: None }], free: Vec::new() }
    }

    pub fn hold(&mut self, version: usize) {
        self.versions[version].references += 1;
    }

    /// Gives `dispose` the changes that nothing needs any more.
    pub fn release(&mut self, mut version: usize, mut dispose: impl FnMut(Change<T>)) {
        loop {
            self.versions[version].references -= 1;
            if self.versions[version].references > 0 {
                return;
            }
            self.free.push(version);
            let Some((next, change)) = self.versions[version].from.take() else { return };
            dispose(change);
            version = next;
        }
    }

    /// Makes `change` to the root, whose items the caller has been `reading`, and moves its
    /// reference to the result. Gives the change back if the caller is better off on its own.
    #[inline]
    pub fn advance(
        &mut self,
        version: &mut usize,
        reading: &mut Arc<Vec<T>>,
        change: Change<T>,
    ) -> Result<(), Change<T>> {
        // Beyond this, the changes take more memory than a copy would.
        let is_long = self.versions.len() - self.free.len() > reading.len() + 1024;
        let is_sole_reader =
            |items: &mut Arc<Vec<T>>| Arc::ptr_eq(items, reading) && Arc::strong_count(items) == 2;
        if is_long || self.versions[*version].references == 1 || self.items.take_if(is_sole_reader).is_none()
        {
            return Err(change);
        }
        let undo = change.apply(Arc::get_mut(reading).expect("new readers wait for the lock"));
        self.items = Some(reading.clone());
        let root = self.free.pop().unwrap_or_else(|| {
            self.versions.push(Version { references: 0, from: None });
            self.versions.len() - 1
        });
        self.versions[root].references = 2;
        let last = &mut self.versions[std::mem::replace(version, root)];
        (last.references, last.from) = (last.references - 1, Some((root, undo)));
        Ok(())
    }
}

impl<T: Clone> History<T> {
    /// The items of `version`. They are a copy only if another version is being read.
    pub fn read(&mut self, version: usize, mut dispose: impl FnMut(Change<T>)) -> Arc<Vec<T>> {
        let next = |&version: &usize| self.versions[version].from.as_ref().map(|(next, _)| *next);
        let path: Vec<usize> = std::iter::successors(Some(version), next).collect();
        let root = self.items.as_mut().expect("no change panics halfway");
        if path.len() == 1 {
            return root.clone();
        }
        let Some(items) = Arc::get_mut(root) else {
            let mut items = Vec::clone(root);
            let changes = path.iter().rev().filter_map(|&version| self.versions[version].from.as_ref());
            changes.for_each(|(_, change)| dispose(change.clone().apply(&mut items)));
            return Arc::new(items);
        };
        for pair in path.windows(2).rev() {
            let [new, old] = [pair[0], pair[1]];
            self.versions[old].from =
                self.versions[new].from.take().map(|(_, change)| (new, change.apply(items)));
            self.versions[new].references += 1;
            self.versions[old].references -= 1;
        }
        let items = root.clone();
        // The old root may have been kept only as the way to the others.
        let last = path[path.len() - 1];
        self.hold(last);
        self.release(last, dispose);
        items
    }
}
