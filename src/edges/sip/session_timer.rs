//! Session timers (RFC 4028), by which each end learns that the other has gone.

use std::time::Duration;

use rsipstack::sip::Headers;
use tokio::time::Instant;

use super::frames;
use super::reply::Reply;

pub const USUAL: u32 = 1800;
const LEAST: u32 = 90;

#[derive(Debug, Clone, Copy)]
pub struct SessionTimer {
    pub seconds: u32,
    pub we_refresh: bool,
    since: Instant,
}

/// The seconds, and whether the refresher is the request's sender.
fn session_expires(headers: &Headers) -> Option<(u32, Option<bool>)> {
    let field = frames::values(headers, "Session-Expires").chain(frames::values(headers, "x")).next()?;
    let refresher = frames::parameter(field, "refresher").map(|role| role.eq_ignore_ascii_case("uac"));
    Some((field.split(';').next()?.trim().parse().ok()?, refresher))
}

impl SessionTimer {
    /// What the answer to a request of ours has set.
    pub fn granted(response: &Headers) -> Option<Self> {
        let (seconds, by_sender) = session_expires(response)?;
        Some(Self { seconds: seconds.max(LEAST), we_refresh: by_sender.unwrap_or(true), since: Instant::now() })
    }

    /// What we grant to a request, or its refusal. If it leaves the choice to us, a client refreshes and the network does
    /// not (TS 24.282 10.2.5.2.4, 6.3.7.1.23).
    pub fn grant(request: &Headers, is_client: bool) -> Result<Option<Self>, Reply> {
        let is_supported = is_supported(request);
        let least = frames::values(request, "Min-SE").find_map(|field| field.split(';').next()?.trim().parse().ok());
        let usual = is_supported.then_some((USUAL.max(least.unwrap_or(0)), None));
        match session_expires(request).or(usual) {
            Some((..LEAST, _)) if is_supported => Err(Reply::plain(422).with("Min-SE", LEAST.to_string())),
            asked => Ok(asked.map(|(seconds, by_sender)| Self {
                seconds: seconds.max(LEAST),
                we_refresh: !is_supported || by_sender.map_or(is_client, |by_sender| !by_sender),
                since: Instant::now(),
            })),
        }
    }

    pub fn announce(self, request: &Headers, reply: Reply) -> Reply {
        let reply = reply.with(
            "Session-Expires",
            format!("{};refresher={}", self.seconds, if self.we_refresh { "uas" } else { "uac" }),
        );
        if is_supported(request) { reply.with("Require", "timer") } else { reply }
    }

    /// When we refresh the session, or give it up.
    pub fn due(self) -> Instant {
        let seconds = if self.we_refresh { self.seconds / 2 } else { self.seconds - (self.seconds / 3).min(32) };
        self.since + Duration::from_secs(seconds.into())
    }

    /// For a refresh that has to be tried again.
    pub fn postponed(self, pause: Duration) -> Self {
        Self { since: self.since + pause, ..self }
    }
}

fn is_supported(request: &Headers) -> bool {
    ["Supported", "Require"]
        .iter()
        .flat_map(|name| frames::items(request, name))
        .any(|tag| tag.eq_ignore_ascii_case("timer"))
}
