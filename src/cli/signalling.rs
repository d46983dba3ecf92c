//! `send` and `receive`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::{ArgGroup, Args, ValueEnum};
use futures_util::FutureExt;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use super::events::show;
use super::transfer::{ConnectionArgs, UploadArgs};
use crate::app::config::Config;
use crate::base::setting::parse_span;
use crate::client::signalling::{Addressee, Choice, Device, Event, Handset, Receiving, Sending, Sent};
use crate::client::{Client, Failure, Kind, UploadOptions};
use crate::edges::sip::{Credentials, NextHop, user_part};
use crate::model::McdataId;

#[derive(Debug, Args)]
#[command(next_help_heading = "Signalling")]
struct SipArgs {
    /// The SIP core [default: sip.next_hop of --config, else 127.0.0.1:5060]
    #[arg(long, env = "MCDATA_SIP_CORE", value_name = "HOST:PORT")]
    sip_core: Option<NextHop>,
    /// The controlling function [default: sip.psi of --config, else sip:fd@ and your domain]
    #[arg(long, env = "MCDATA_PSI", value_name = "URI")]
    psi: Option<McdataId>,
    /// Your MCData ID [default: the token's]
    #[arg(long, env = "MCDATA_ID")]
    id: Option<McdataId>,
    /// Your password at the SIP core
    #[arg(long, env = "MCDATA_SIP_PASSWORD", hide_env_values = true, value_name = "TEXT")]
    sip_password: Option<String>,
    /// The name that goes with it [default: the user part of your ID]
    #[arg(long, env = "MCDATA_SIP_USER", value_name = "NAME")]
    sip_user: Option<String>,
}

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("addressee").required(true).args(["to", "to_alias", "group"])))]
pub struct Send {
    file: PathBuf,
    #[command(flatten)]
    content: UploadArgs,
    /// The user to send to
    #[arg(long, value_name = "ID")]
    to: Option<McdataId>,
    /// The functional alias to send to
    #[arg(long, value_name = "ID")]
    to_alias: Option<McdataId>,
    /// Only these members of the group, separated by commas
    #[arg(long, value_name = "IDS", value_delimiter = ',', conflicts_with_all = ["to", "to_alias"])]
    members: Vec<McdataId>,
    /// The conversation to go on with [default: a new one]
    #[arg(long, value_name = "UUID")]
    conversation: Option<Uuid>,
    /// The message in that conversation which this one answers
    #[arg(long, value_name = "UUID", requires = "conversation")]
    reply_to: Option<Uuid>,
    /// Stream the file by INVITE and MSRP, in place of an upload and an FD request
    #[arg(long)]
    media_plane: bool,
    /// Have the file put in your message store too
    #[arg(long)]
    deposit: bool,
    /// Raise an emergency alert with it. This implies --emergency
    #[arg(long)]
    alert: bool,
    /// Text for the recipient's application
    #[arg(long, value_name = "TEXT")]
    application_metadata: Option<String>,
    /// Ask for more time when warned of a release
    #[arg(long)]
    extend: bool,
    /// Your own functional alias
    #[arg(long, value_name = "ID")]
    as_alias: Option<McdataId>,
    /// Recipients download without being asked
    #[arg(long)]
    mandatory: bool,
    /// Mark the request as one of imminent peril
    #[arg(long)]
    imminent_peril: bool,
    /// A line for the recipients
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// The file is for this application, not for the user
    #[arg(long, value_name = "N")]
    application_id: Option<u8>,
    /// The same, by name or URI
    #[arg(long, value_name = "TEXT", conflicts_with = "application_id")]
    extended_application_id: Option<String>,
    /// How long to wait for reports. Ctrl-C ends the wait too
    #[arg(long, default_value = "60s", value_parser = parse_span, value_name = "TIME")]
    wait: Duration,
    /// Stop waiting when this many have downloaded or rejected it, and fail if fewer do [default:
    /// stop at 1, except for a group]
    #[arg(long, value_name = "N")]
    expect: Option<usize>,
    /// When the wait ends, terminate the distribution and remove the file
    #[arg(long)]
    terminate: bool,
    #[command(flatten)]
    network: SipArgs,
    #[command(flatten)]
    pub connection: ConnectionArgs,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Answer {
    /// Read "accept", "reject" or "defer", and perhaps a number, from standard input
    Ask,
    Accept,
    Reject,
    Defer,
}

#[derive(Debug, Args)]
pub struct Receive {
    /// Where files are saved
    #[arg(long, default_value = ".")]
    dir: PathBuf,
    /// What to do when a download is not mandatory
    #[arg(long, value_enum, default_value = "ask")]
    answer: Answer,
    /// An application that is present. Requests for others are discarded
    #[arg(long, value_name = "N")]
    application_id: Vec<u8>,
    /// The same, by name or URI
    #[arg(long, value_name = "TEXT")]
    extended_application_id: Vec<String>,
    /// How long a request can be deferred: the timer TDU2
    #[arg(long, default_value = "60s", value_parser = parse_span, value_name = "TIME")]
    tdu2: Duration,
    /// Stop when this many requests have been downloaded, rejected or lost
    #[arg(long, value_name = "N")]
    count: Option<usize>,
    #[command(flatten)]
    network: SipArgs,
    #[command(flatten)]
    pub connection: ConnectionArgs,
}

/// Registers, and finds the content server if nobody has named it.
async fn join(
    network: &SipArgs,
    connection: &ConnectionArgs,
    file: Option<&Path>,
    takes_offers: bool,
) -> anyhow::Result<(Handset, Client)> {
    crate::app::logging::start(Default::default());
    let sip = file.map(|_| Config::load(file)).transpose()?.and_then(|config| config.sip);
    let token = connection.token()?;
    let me = network
        .id
        .clone()
        .or_else(|| token.user())
        .context("the token names no user; give your MCData ID with --id")?;
    let psi = network
        .psi
        .clone()
        .or_else(|| sip.as_ref().map(|sip| sip.psi.clone()))
        .or_else(|| format!("sip:fd@{}", me.domain()?).parse().ok());
    let core = network.sip_core.clone().or(sip.map(|sip| sip.next_hop));
    let core = core.map_or_else(|| "127.0.0.1:5060".parse(), Ok).map_err(anyhow::Error::msg)?;
    let server = connection.server(file)?;
    let credentials = network
        .sip_password
        .clone()
        .map(|password| Credentials { user: network.sip_user.clone().unwrap_or_else(|| user_part(&me)), password });
    let mut handset = Handset::register(
        me,
        psi.context("give the controlling function's URI with --psi")?,
        core,
        credentials,
        takes_offers,
    )
    .await?;
    let client = async {
        let server = if let Some(server) = server { server } else { handset.discover().await? };
        connection.client_of(Some(server), token)
    };
    match client.await {
        Ok(client) => Ok((handset, client)),
        Err(error) => {
            handset.unregister().await;
            Err(error)
        }
    }
}

/// Resolves at SIGINT or SIGTERM, from the moment that it is made.
fn interruption() -> std::io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    })
}

pub async fn send(arguments: &Send, file: Option<&Path>) -> anyhow::Result<()> {
    let (mut handset, client) = join(&arguments.network, &arguments.connection, file, false).await?;
    let outcome = distribute(arguments, &mut handset, &client).await;
    handset.unregister().await;
    outcome
}

async fn distribute(arguments: &Send, handset: &mut Handset, client: &Client) -> anyhow::Result<()> {
    let Send { content, connection, .. } = arguments;
    let addressees = [
        (&arguments.to, Addressee::User as fn(_) -> _),
        (&arguments.to_alias, Addressee::Alias),
        (&content.group, Addressee::Group),
    ];
    let is_raised = connection.emergency || arguments.alert;
    let device = Device::update(&handset.me, is_raised.then_some(true))
        .inspect_err(|error| connection.warn(&format!("the client ID and the emergency state cannot be kept: {error}")))
        .unwrap_or_default();
    let emergency = is_raised || device.in_emergency;
    if emergency {
        connection.warn(
            "you are in the emergency state, and all that you send is an emergency until: mcdata-cs cancel-emergency",
        );
    }
    let client = &client.for_emergency(emergency);
    let sending = Sending {
        addressee: addressees
            .into_iter()
            .find_map(|(id, kind)| id.clone().map(kind))
            .context("give --to, --to-alias or --group")?,
        alias: arguments.as_alias.clone(),
        mandatory: arguments.mandatory,
        emergency,
        alert: arguments.alert,
        deposit: arguments.deposit,
        extend: arguments.extend,
        members: arguments.members.clone(),
        client_id: device.client_id,
        conversation: arguments.conversation,
        in_reply_to: arguments.reply_to,
        application_metadata: arguments.application_metadata.clone(),
        imminent_peril: arguments.imminent_peril,
        ttl: content.ttl,
        description: arguments.description.clone(),
        application_id: arguments.application_id,
        extended_application_id: arguments.extended_application_id.clone(),
    };
    let (tell, interrupted) = (|event| show(connection, &event), CancellationToken::new());
    let _listening = AbortOnDropHandle::new(tokio::spawn({
        let (interrupted, signal) = (interrupted.clone(), interruption()?);
        signal.map(move |()| interrupted.cancel())
    }));
    let mut sent = if arguments.media_plane {
        handset.stream(&arguments.file, &content.options(), &sending, !connection.json, &interrupted, &tell).await?
    } else {
        let announcing = interrupted.run_until_cancelled(upload_and_announce(arguments, handset, client, &sending));
        announcing.await.context("interrupted before the file was sent")??
    };
    let recipients = arguments.expect.unwrap_or(match arguments.members.len() {
        0 if content.group.is_some() => usize::MAX,
        members => members.max(1),
    });
    let all_reported = tokio::select! {
        all_reported = handset.follow(&mut sent, recipients, arguments.extend, &tell) => Some(all_reported),
        () = tokio::time::sleep(arguments.wait) => None,
        () = interrupted.cancelled() => None,
    };
    for member in arguments.members.iter().filter(|member| all_reported.is_none() && !sent.has_report_from(member)) {
        connection.warn(&format!("no report has come from {member}, who may be offline, or not an affiliated member"));
    }
    if arguments.terminate {
        tell(Event::Terminated { success: handset.terminate(&sent).await? });
    }
    if arguments.expect.is_some() && all_reported != Some(true) {
        return Err(Failure::new(
            Kind::Interrupted,
            "fewer recipients than expected have finished",
            if all_reported.is_some() {
                "the distribution was stopped, so the others will not get the file"
            } else {
                "wait longer with --wait"
            },
        )
        .into());
    }
    Ok(())
}

async fn upload_and_announce(
    arguments: &Send,
    handset: &Handset,
    client: &Client,
    sending: &Sending,
) -> Result<Sent, Failure> {
    let Send { content, connection, .. } = arguments;
    // A file that is uploaded to a group can be read by all its members.
    let options = match arguments.members[..] {
        [] => content.options(),
        _ => UploadOptions { group: None, members_of: content.group.clone(), ..content.options() },
    };
    let uploaded = match client.upload(&arguments.file, &options).await {
        // A partner's group has no document here. The request will restrict the file all the same.
        Err(failure) if failure.code.as_deref() == Some("unknown_group") => {
            client.upload(&arguments.file, &UploadOptions { group: None, ..content.options() }).await
        }
        uploaded => uploaded,
    }?;
    content.warn_of_surprises(&uploaded, connection);

    match handset.announce(&uploaded, sending, &|event| show(connection, &event)).await {
        Ok(sent) => Ok(sent),
        Err(failure) => {
            // After a refusal nobody will ask for it. After silence the request may have got through.
            if !failure.kind.may_pass() {
                let _ = client.remove(&uploaded.url).await;
            }
            Err(failure)
        }
    }
}

pub fn cancel_emergency(id: Option<McdataId>, connection: &ConnectionArgs) -> anyhow::Result<()> {
    let me = id.or_else(|| connection.token().ok()?.user()).context("give your token, or your MCData ID with --id")?;
    let cancelled = Device::update(&me, Some(false))?.in_emergency;
    let line = if cancelled { "cancelled" } else { "you were not in the emergency state" };
    connection.print(&serde_json::json!({ "cancelled": cancelled }), [line.into()]);
    Ok(())
}

pub async fn receive(arguments: &Receive, file: Option<&Path>) -> anyhow::Result<()> {
    std::fs::create_dir_all(&arguments.dir).with_context(|| format!("cannot create {}", arguments.dir.display()))?;
    let (mut handset, client) = join(&arguments.network, &arguments.connection, file, true).await?;
    let settings = Receiving {
        folder: arguments.dir.clone(),
        choice: match arguments.answer {
            Answer::Ask => None,
            Answer::Accept => Some(Choice::Accept),
            Answer::Reject => Some(Choice::Reject),
            Answer::Defer => Some(Choice::Defer),
        },
        application_ids: arguments.application_id.clone(),
        extended_application_ids: arguments.extended_application_id.clone(),
        tdu2: arguments.tdu2,
        count: arguments.count,
    };
    let (sender, choices) = mpsc::channel(16);
    if arguments.answer == Answer::Ask {
        // A thread of its own, since reading a terminal cannot be cancelled.
        std::thread::spawn(move || read_choices(&sender));
    }
    let (interrupted, tell) = (interruption()?, |event| show(&arguments.connection, &event));
    let outcome = tokio::select! {
        outcome = handset.receive(client, &settings, choices, &tell) => outcome,
        () = interrupted => Ok(()),
    };
    handset.unregister().await;
    Ok(outcome?)
}

fn read_choices(choices: &mpsc::Sender<(Choice, Option<usize>)>) {
    for line in std::io::stdin().lines().map_while(Result::ok).map(|line| line.to_lowercase()) {
        let mut words = line.split_whitespace();
        let Some(word) = words.next() else { continue };
        let known = [("accept", Choice::Accept), ("reject", Choice::Reject), ("defer", Choice::Defer)];
        match (
            known.into_iter().find(|(name, _)| name.starts_with(word)),
            words.next().map(|number| number.trim_start_matches('#').parse()).transpose(),
        ) {
            (Some((_, choice)), Ok(number)) => drop(choices.blocking_send((choice, number))),
            _ => eprintln!("type accept, reject or defer, and a number if it is not for the latest request"),
        }
    }
}
