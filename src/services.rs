//! Everything that an edge may call.

use std::sync::Arc;

use crate::auth::Auth;
use crate::distributions::Distributions;
use crate::downloads::Downloads;
use crate::federation::Federation;
use crate::files::Files;
use crate::model::PublicUrls;
use crate::overview::Overview;
use crate::policy::Policy;
use crate::presence::Presence;
use crate::uploads::Uploads;

pub struct Services {
    pub urls: PublicUrls,
    pub auth: Auth,
    pub policy: Arc<Policy>,
    pub files: Arc<Files>,
    pub federation: Arc<Federation>,
    pub uploads: Uploads,
    pub downloads: Downloads,
    pub distributions: Distributions,
    pub presence: Presence,
    pub overview: Overview,
}
