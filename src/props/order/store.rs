//! All the records that one order can draw on, and what it adds to them.

use std::path::PathBuf;
use std::sync::Arc;

use crate::props::bakes::Bakes;
use crate::props::cache;
use crate::props::record::{BakeRecord, Check, NamedModel, Tuned};

pub(super) struct RecordStore {
    build: Arc<str>,
    folder: Option<PathBuf>,
    /// One for each model, oldest first, after the one without a model.
    slots: Vec<Slot>,
}

#[derive(Default)]
struct Slot {
    record: BakeRecord,
    /// The names in the cache that a write of it replaces.
    files: Vec<String>,
    is_edited: bool,
}

impl RecordStore {
    pub fn gather(
        build: &Arc<str>,
        folder: Option<PathBuf>,
        bakes: &Bakes,
        in_memory: &[NamedModel],
    ) -> Self {
        let cached = folder.as_ref().map(|folder| cache::load(folder, build)).unwrap_or_default();
        let mut store = Self { build: build.clone(), folder, slots: vec![Slot::default()] };
        bakes
            .of_build(build)
            .for_each(|record| store.slot(record.model.as_ref()).record.merge(record.clone()));
        for (record, name) in cached {
            let slot = store.slot(record.model.as_ref());
            slot.files.push(name);
            slot.record.merge(record);
        }
        // Props on one copy of a model are stepped together.
        in_memory.iter().for_each(|model| store.slot(Some(model)).record.model = Some(model.clone()));
        store
    }

    pub fn recall(&mut self, tunings: &[Tuned]) {
        self.slot(None).record.merge(BakeRecord { tunings: tunings.to_vec(), ..BakeRecord::default() });
    }

    fn slot(&mut self, model: Option<&NamedModel>) -> &mut Slot {
        let name = model.map(|model| model.name.as_str());
        match self.slots.iter().position(|slot| slot.record.model_name() == name) {
            Some(index) => &mut self.slots[index],
            None => self.slots.push_mut(Slot {
                record: BakeRecord { model: model.cloned(), ..BakeRecord::default() },
                ..Slot::default()
            }),
        }
    }

    /// The newest first.
    pub fn models(&self) -> impl Iterator<Item = (&NamedModel, &[Check])> {
        self.slots
            .iter()
            .rev()
            .filter_map(|slot| Some((slot.record.model.as_ref()?, slot.record.checks.as_slice())))
    }

    /// What belongs to no model.
    pub fn notes(&self) -> &BakeRecord {
        &self.slots[0].record
    }

    pub fn edit(&mut self, model: Option<&NamedModel>) -> &mut BakeRecord {
        let slot = self.slot(model);
        slot.is_edited = true;
        &mut slot.record
    }

    pub fn save(&mut self) {
        let Some(folder) = &self.folder else { return };
        for slot in &mut self.slots {
            if std::mem::take(&mut slot.is_edited) {
                cache::save(folder, &self.build, &slot.record, &mut slot.files);
            }
        }
    }
}
