//! Lets many small writes share one SQLite transaction, and so one sync of the disk.

use tokio::sync::{mpsc, oneshot};

use super::connection::{Connection, Pool, unavailable};
use super::sql::Sql;
use crate::error::Result;

const MAX_GROUP: usize = 256;

/// Statements that run together, and only if the first one changes a row.
#[derive(Debug)]
pub struct Guarded {
    pub guard: Sql,
    pub then: Vec<Sql>,
}

impl Guarded {
    pub async fn run(self, connection: &mut Connection) -> Result<bool> {
        if connection.execute(self.guard).await? == 0 {
            return Ok(false);
        }
        for statement in self.then {
            connection.execute(statement).await?;
        }
        Ok(true)
    }
}

#[derive(Debug, Clone)]
pub struct GroupCommit(mpsc::Sender<(Guarded, oneshot::Sender<Result<bool>>)>);

impl GroupCommit {
    pub fn start(writer: Pool) -> Self {
        let (sender, mut receiver) = mpsc::channel::<(Guarded, oneshot::Sender<_>)>(MAX_GROUP);
        tokio::spawn(async move {
            // Nobody waits for company: a group is whatever arrived during the last commit.
            let mut group = Vec::new();
            while receiver.recv_many(&mut group, MAX_GROUP).await > 0 {
                let (writes, replies): (Vec<_>, Vec<_>) = group.drain(..).unzip();
                let outcome = commit(&writer, writes).await;
                for (index, reply) in replies.into_iter().enumerate() {
                    let _ = reply.send(outcome.as_ref().map(|applied| applied[index]).map_err(Clone::clone));
                }
            }
        });
        Self(sender)
    }

    /// Returns once the write is durable.
    pub async fn submit(&self, write: Guarded) -> Result<bool> {
        let (reply, outcome) = oneshot::channel();
        self.0.send((write, reply)).await.map_err(unavailable)?;
        outcome.await.map_err(unavailable)?
    }
}

pub async fn commit(pool: &Pool, writes: Vec<Guarded>) -> Result<Vec<bool>> {
    let mut connection = pool.begin().await?;
    let mut applied = Vec::with_capacity(writes.len());
    for write in writes {
        applied.push(write.run(&mut connection).await?);
    }
    connection.commit().await?;
    Ok(applied)
}
