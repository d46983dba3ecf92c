//! What the disk can do with no server in the way. `benches/run` compares uploads with these.
//!
//! - `baseline large DIR` writes and syncs 1 GiB, and prints the seconds that it took.
//! - `baseline small DIR SECONDS` writes, syncs and renames 16 KiB files on 32 threads, and prints how many a second.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

fn large(dir: &Path) -> io::Result<f64> {
    let block: Vec<u8> = (0..1_u32 << 20).map(|n| n.wrapping_mul(2_654_435_761).to_be_bytes()[0]).collect();
    let started = Instant::now();
    let mut file = File::create(dir.join("large"))?;
    (0..1024).try_for_each(|_| file.write_all(&block))?;
    file.sync_all()?;
    Ok(started.elapsed().as_secs_f64())
}

fn small(dir: &Path, time: Duration) -> io::Result<f64> {
    let started = Instant::now();
    let work = |thread: u32| -> io::Result<u32> {
        let dir = dir.join(thread.to_string());
        fs::create_dir(&dir)?;
        let mut count = 0;
        while started.elapsed() < time {
            let mut file = File::create(dir.join("draft"))?;
            file.write_all(&[7; 16 << 10])?;
            file.sync_all()?;
            fs::rename(dir.join("draft"), dir.join(count.to_string()))?;
            File::open(&dir)?.sync_all()?;
            count += 1;
        }
        Ok(count)
    };
    let total = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..32).map(|thread| scope.spawn(move || work(thread))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| io::Error::other("a thread failed"))?)
            .sum::<io::Result<u32>>()
    })?;
    Ok(f64::from(total) / started.elapsed().as_secs_f64())
}

fn main() -> io::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["large", dir] => println!("{}", large(dir.as_ref())?),
        ["small", dir, seconds] => {
            println!("{}", small(dir.as_ref(), Duration::from_secs(seconds.parse().map_err(io::Error::other)?))?)
        }
        _ => eprintln!("the benchmarks are run with benches/run"),
    }
    Ok(())
}
