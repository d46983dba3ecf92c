//! The lines that `send` and `receive` print.

use bytesize::ByteSize;

use super::transfer::ConnectionArgs;
use crate::client::signalling::{Event, Offer};
use crate::formats::text::printable;
use crate::model::McdataId;

fn releaser(by: Option<&McdataId>) -> &str {
    by.map_or("the network", McdataId::as_str)
}

pub fn show(connection: &ConnectionArgs, event: &Event) {
    let line = match event {
        Event::Registered { id } => format!("waiting for files as {id}"),
        Event::Sent { url, warning, .. } => {
            format!("sent {url}{}", warning.as_ref().map(|warning| format!(" ({warning})")).unwrap_or_default())
        }
        Event::Report { from, disposition } => format!("{from} {disposition}"),
        Event::Terminated { success } => {
            if *success { "terminated" } else { "not terminated: it had already ended" }.into()
        }
        Event::IntentToRelease { by, reason } => {
            format!(
                "{} intends to release a file that you have sent{}",
                releaser(by.as_ref()),
                because(reason.as_deref())
            )
        }
        Event::Extension { granted } => if *granted { "extension granted" } else { "extension refused" }.into(),
        Event::Stopped { by, reason } => format!("stopped by {}{}", releaser(by.as_ref()), because(reason.as_deref())),
        Event::Offered(offer) => describe(offer),
        Event::Answered { number, disposition } => format!("#{number} {disposition}"),
        Event::Unanswered { number } => format!("#{number} is unanswered; it can still be accepted or rejected"),
        Event::Downloaded { number, path } => format!("#{number} saved as {}", path.as_deref().unwrap_or_default()),
        Event::Failed { number, error } => format!("#{number} failed: {error}"),
        Event::Cut { number, error } => format!("#{number} was cut off: {error}"),
        Event::TokenRefused => "the server no longer takes the token; waiting for a new one in the token file".into(),
        Event::Expired { number } => format!("#{number} has expired"),
        Event::Deleted { number } => format!("#{number} has been deleted"),
    };
    let thread = if let Event::Offered(offer) = event {
        Some(format!("   to reply: --conversation {} --reply-to {}", offer.conversation_id, offer.message_id))
    } else {
        None
    };
    connection.print(event, std::iter::once(printable(&line)).chain(thread));
}

fn describe(offer: &Offer) -> String {
    let parts = [
        Some(format!("#{}", offer.number)),
        offer.emergency.then(|| "EMERGENCY".into()),
        offer.alert.then(|| "ALERT".into()),
        offer.imminent_peril.then(|| "IMMINENT PERIL".into()),
        Some(offer.name.clone().unwrap_or_else(|| "a file".into())),
        offer.size.map(|size| format!("({})", ByteSize(size))),
        Some(format!("from {}", offer.from)),
        offer.alias.as_ref().map(|alias| format!("as {alias}")),
        offer.group.as_ref().map(|group| format!("to {group}")),
        offer.application.as_ref().map(|application| format!("for application {application}")),
        offer.in_reply_to.map(|message| format!("in reply to {message}")),
        offer.application_metadata.as_ref().map(|text| format!("[{text:.200}]")),
        offer.description.as_ref().map(|description| format!("\"{description}\"")),
        Some(if offer.mandatory { "- mandatory download" } else { "- accept, reject or defer?" }.into()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn because(reason: Option<&str>) -> String {
    reason.map(|reason| format!(": {reason}")).unwrap_or_default()
}
