//! Where a download is written until it has been verified, and the name that it gets then.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags, RenameFlags};

use crate::formats::digest::{Hasher, sha256};
use crate::model::Sha256;

/// The bytes so far. A file's are kept under a name made from the URL, so that a later run can carry on.
pub struct Partial {
    out: File,
    /// `None` for a pipe or a device, which is written directly.
    pub path: Option<PathBuf>,
    pub length: u64,
    hasher: Hasher,
}

impl Partial {
    pub fn direct(out: File) -> Self {
        Self { out, path: None, length: 0, hasher: Hasher::default() }
    }

    pub fn in_folder(folder: &Path, url: &str) -> io::Result<Self> {
        let path = folder.join(format!(".mcdata-{}.part", hex::encode(&sha256(url).0[..8])));
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let out = File::from(rustix::fs::open(&path, flags, Mode::from_raw_mode(0o666))?);
        out.try_lock().map_err(|_| io::Error::other("another download of this URL is running here"))?;
        let mut partial = Self { path: Some(path), ..Self::direct(out) };
        let mut buffer = vec![0; 256 << 10];
        while let read @ 1.. = partial.out.read(&mut buffer)? {
            partial.hasher.update(&buffer[..read]);
            partial.length += read as u64;
        }
        Ok(partial)
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.out.write_all(bytes)?;
        self.hasher.update(bytes);
        self.length += bytes.len() as u64;
        Ok(())
    }

    pub fn start_over(&mut self) -> io::Result<()> {
        if self.length > 0 {
            self.path
                .as_ref()
                .ok_or_else(|| io::Error::other("the server began again, and the output cannot be rewound"))?;
            self.out.set_len(0)?;
            self.out.rewind()?;
            (self.length, self.hasher) = (0, Hasher::default());
        }
        Ok(())
    }

    pub fn sha256(&self) -> Sha256 {
        self.hasher.sha256()
    }

    pub fn discard(&self) {
        self.path.iter().for_each(|path| drop(fs::remove_file(path)));
    }

    /// Gives the file the name that the user chose, replacing what is there.
    pub fn save_as(&self, target: &Path) -> io::Result<()> {
        self.path.as_ref().map_or(Ok(()), |path| self.out.sync_all().and_then(|()| fs::rename(path, target)))
    }

    /// Gives the file a name that the server chose: inside its folder, not hidden, and never one that is taken.
    pub fn save_beside(&self, name: &str) -> io::Result<PathBuf> {
        let path = self.path.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let name = Some(name.trim_start_matches(['.', '-', ' '])).filter(|name| !name.is_empty()).unwrap_or("download");
        let (stem, extension) =
            name.split_at(name.rfind('.').filter(|dot| name.len() - dot <= 16).unwrap_or(name.len()));
        self.out.sync_all()?;
        for number in 0..10_000 {
            let short_stem = stem.get(..stem.floor_char_boundary(230)).unwrap_or_default();
            let target = path.with_file_name(if number == 0 {
                name.into()
            } else {
                format!("{short_stem} ({number}){extension}")
            });
            // Not every file system can rename without replacing, and not every one can link.
            let moved = match rustix::fs::renameat_with(CWD, path, CWD, &target, RenameFlags::NOREPLACE) {
                Err(rustix::io::Errno::INVAL) => fs::hard_link(path, &target).and_then(|()| fs::remove_file(path)),
                moved => moved.map_err(Into::into),
            };
            match moved {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                moved => return moved.map(|()| target),
            }
        }
        Err(io::ErrorKind::AlreadyExists.into())
    }
}
