//! Files of one number, which says how far something has got in the record of the same name.

use std::io;
use std::sync::Arc;

use super::medium::{Access, Folder, Medium, fill};

/// What has got that far.
#[derive(Clone, Copy, Debug)]
pub enum Gauge {
    /// The sync of a log. After a power cut it may say less than is true, but never more.
    Synced,
    /// A lab's check, in a history.
    Checked,
}

impl Gauge {
    /// The name of its file.
    pub fn file(self, record: &str) -> String {
        match self {
            Gauge::Synced => format!("{record}+synced"),
            Gauge::Checked => format!("{record}+checked"),
        }
    }

    /// The offset, if one was ever set.
    pub fn get(self, folder: &dyn Folder, record: &str) -> io::Result<Option<u64>> {
        let (file, mut bytes) = (folder.find(&self.file(record))?, [0; 8]);
        let len = file.map_or(Ok(0), |file| fill(&*file, &mut bytes, 0))?;
        Ok((len == bytes.len()).then_some(u64::from_le_bytes(bytes)))
    }

    /// Sets the offset. Returns the file.
    pub fn set(
        self,
        folder: &dyn Folder,
        record: &str,
        offset: u64,
    ) -> io::Result<Arc<dyn Medium>> {
        let file = folder.open(&self.file(record), Access::Write)?;
        file.write(&offset.to_le_bytes(), 0).map(|()| file)
    }
}
