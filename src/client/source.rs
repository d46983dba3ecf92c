//! A file that is to be sent, and what is known of it.

use std::io::{Read, Seek, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};

use super::progress::Progress;
use super::{Failure, Kind, Result};
use crate::formats::digest::Hasher;
use crate::formats::file_name;
use crate::model::{McdataId, Sha256};

const PIECE: u64 = 64 << 10;

#[derive(Debug, Clone, Default)]
pub struct Options {
    pub name: Option<String>,
    pub content_type: Option<String>,
    pub group: Option<McdataId>,
    pub members_of: Option<McdataId>,
    pub ttl: Option<Duration>,
    /// The most that one request may carry.
    pub chunk_size: Option<u64>,
}

pub(super) struct Source {
    file: Arc<fs::File>,
    pub name: Option<String>,
    pub content_type: String,
    pub size: u64,
    /// When it was last written, in seconds since 1970.
    pub date: u64,
    pub sha256: Sha256,
    pub group: Option<McdataId>,
    pub members_of: Option<McdataId>,
    pub ttl: Option<u64>,
    pub chunk_size: u64,
    /// What finds it again in another run: its path, or for a stream its digest.
    pub identity: String,
}

fn pieces(file: &Arc<fs::File>, span: Range<u64>) -> impl Iterator<Item = std::io::Result<Bytes>> + use<> {
    let file = Arc::clone(file);
    span.clone().step_by(PIECE as usize).map(move |start| {
        let mut piece = vec![0; PIECE.min(span.end - start) as usize];
        file.read_exact_at(&mut piece, start).map(|()| piece.into())
    })
}

/// The content must be read twice, and not change. So a pipe is copied, and so is a small file, since those in
/// `/proc` and `/sys` have no true length.
fn steady(path: &Path) -> io::Result<fs::File> {
    let mut original =
        if path.as_os_str() == "-" { io::stdin().as_fd().try_clone_to_owned()?.into() } else { fs::File::open(path)? };
    let metadata = original.metadata()?;
    let mut copy = match metadata.is_file() {
        true if metadata.len() > PIECE && original.stream_position()? == 0 => return Ok(original),
        true if metadata.len() <= PIECE => rustix::fs::memfd_create("upload", rustix::fs::MemfdFlags::CLOEXEC)?.into(),
        _ => {
            tempfile::tempfile().map_err(|error| io::Error::other(format!("cannot keep a copy in TMPDIR: {error}")))?
        }
    };
    // Through a buffer, since the kernel's own copy believes the length.
    let mut buffer = vec![0; PIECE as usize];
    while let read @ 1.. = original.read(&mut buffer)? {
        copy.write_all(&buffer[..read])?;
    }
    Ok(copy)
}

impl Source {
    /// On a thread of its own, since a pipe may never end, and signals and SIP must be heard meanwhile.
    pub async fn open(path: &Path, options: &Options) -> Result<Self> {
        let (owned, options) = (path.to_owned(), options.clone());
        let reading = tokio::task::spawn_blocking(move || Self::read(&owned, &options));
        reading.await.map_err(|error| Failure::local(path, error))?
    }

    fn read(path: &Path, options: &Options) -> Result<Self> {
        if path.is_dir() {
            return Err(Failure::new(
                Kind::Other,
                format!("{} is not a regular file", path.display()),
                "save it as one file first",
            ));
        }
        let fault = |error| Failure::local(path, error);
        let (file, mut hasher) = (Arc::new(steady(path).map_err(fault)?), Hasher::default());
        let size = file.metadata().map_err(fault)?.len();
        for piece in pieces(&file, 0..size) {
            hasher.update(&piece.map_err(fault)?);
        }
        let is_nameless = path.as_os_str() == "-"
            || ["/dev", "/proc/self/fd"].iter().any(|folder| path.starts_with(folder) && !path.starts_with("/dev/shm"));
        let name = options
            .name
            .as_ref()
            .map(|name| name.replace(['/', '\\'], "_"))
            .or((!is_nameless).then(|| path.to_string_lossy().into_owned()))
            .unwrap_or_default();
        let date = file.metadata().map_err(fault)?.mtime().try_into().unwrap_or(0);
        Ok(Self {
            file,
            date,
            content_type: options
                .content_type
                .clone()
                .unwrap_or_else(|| mime_guess::from_path(&name).first_or_octet_stream().to_string()),
            name: file_name::clean(&name),
            size,
            sha256: hasher.sha256(),
            group: options.group.clone(),
            members_of: options.members_of.clone(),
            ttl: options.ttl.map(|ttl| ttl.as_secs().max(1)),
            chunk_size: options.chunk_size.unwrap_or(u64::MAX),
            identity: path
                .canonicalize()
                .ok()
                .filter(|_| !is_nameless)
                .map_or_else(|| hasher.sha256().to_string(), |path| path.display().to_string()),
        })
    }

    /// Its length now. A file that is still being written differs from `size`.
    pub fn size_now(&self) -> u64 {
        self.file.metadata().map_or(self.size, |file| file.len())
    }

    /// Gives the true cause, if the failure comes from a change to the file.
    pub fn explain(&self, failure: Failure) -> Failure {
        if self.size_now() >= self.size && failure.code.as_deref() != Some("digest_mismatch") {
            return failure;
        }
        Failure::new(
            Kind::Corrupt,
            "the file changed while it was being sent",
            "wait until it has been written, and upload it again",
        )
    }

    pub fn stream(&self, span: Range<u64>, progress: &Progress) -> impl Stream<Item = io::Result<Bytes>> + use<> {
        let progress = progress.clone();
        stream::iter(pieces(&self.file, span))
            .inspect(move |piece| progress.advance(piece.as_ref().map_or(0, Bytes::len)))
    }
}
