//! The last good copy of each document that came by XCAP.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::Catalog;
use crate::base::error::{Error, Result};
use crate::model::Timestamp;

#[derive(Debug, Clone)]
pub struct FetchedDocument {
    /// `None` if the server has no such document.
    pub body: Option<Vec<u8>>,
    pub etag: Option<String>,
    /// Taken before the request.
    pub fetched_at: Timestamp,
}

impl Catalog {
    /// The stored documents that have one of these names, each with its name.
    pub async fn policy_documents(
        &self,
        mut names: impl Iterator<Item = &String>,
        newer_than: Timestamp,
    ) -> Result<Vec<(String, FetchedDocument)>> {
        let Some(first) = names.next() else { return Ok(Vec::new()) };
        let mut query = sql!("SELECT * FROM policy_documents WHERE name IN (");
        names.fold(query.bind(first), |query, name| query.push(", ").bind(name));
        query.push(") AND fetched_at > ").bind(&newer_than);
        self.all(query, |row| {
            let body = row
                .get::<Option<String>>("body")?
                .map(|body| STANDARD.decode(body))
                .transpose()
                .map_err(Error::internal)?;
            Ok((row.get("name")?, FetchedDocument { body, etag: row.get("etag")?, fetched_at: row.get("fetched_at")? }))
        })
        .await
    }

    /// Another node's newer copy stays.
    pub async fn keep_policy_document(&self, name: String, document: &FetchedDocument) -> Result<()> {
        let keep = sql!(
            "INSERT INTO policy_documents (name, body, etag, fetched_at) VALUES ($1, $2, $3, $4)
             ON CONFLICT (name) DO UPDATE SET body = $2, etag = $3, fetched_at = $4 WHERE policy_documents.fetched_at <= $4",
            name, document.body.as_ref().map(|body| STANDARD.encode(body)), document.etag, document.fetched_at
        );
        self.write(keep).await.map(drop)
    }
}
