//! Tells a client the content server URI (TS 24.282 10.2.1.3.4).

use std::time::Duration;

use super::{Acceptance, Controller, Outcome, Received, Rejection};
use crate::base::system::now;
use crate::formats::mcdata_info::{DISCOVERY_RESPONSE, McdataInfo};
use crate::formats::message_bodies::Bodies;
use crate::model::Task;

/// A client that has gone meanwhile asks again.
const ANSWER_LIFETIME: Duration = Duration::from_secs(60);

impl Controller {
    pub(super) async fn discovery(&self, received: &Received<'_>) -> Outcome {
        let asker = received.sender()?;
        let group = received.bodies.info.as_ref().and_then(|info| info.calling_group.as_ref());
        // Step 4. A partner's group is that partner's to check, when the request for it comes.
        if let Some(id) = self.our_group(group) {
            let group = self.group_document(id, asker).await?;
            group.transmission(Some(asker))?;
            let affiliated = self.affiliated(&group, self.presence.group(id).await?.affiliations).await?;
            if !affiliated.has(asker) {
                return Err(Rejection::NotAffiliated);
            }
        }
        let info = McdataInfo {
            request_type: Some(DISCOVERY_RESPONSE.into()),
            request_uri: Some(asker.clone()),
            calling_group: group.cloned(),
            controller_psi: Some(self.settings.discovery_url.as_ref().unwrap_or(&self.urls.files).to_string()),
            ..McdataInfo::default()
        };
        self.check_backlog(received).await?;
        let task = self.task_to(asker, Bodies { info: Some(info), ..Bodies::default() });
        let task = Task { owner: received.owner().cloned(), give_up_at: now() + ANSWER_LIFETIME, ..task };
        self.queue.post([task]).await?;
        Ok(Acceptance::Done)
    }
}
