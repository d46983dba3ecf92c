//! The SDP of one file over MSRP (RFC 4975 8, RFC 5547, RFC 6135, RFC 6714).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sdp_types::{Media, Session};

use super::msrp::Uri;
use super::text;
use crate::fd::Metadata;

pub const MEDIA_TYPE: &str = "application/sdp";
/// The type of the chunks, whatever the file's own.
pub const FILE_TYPE: &str = "application/vnd.3gpp.mcdata-file";

/// The attributes that speak of the file, and not of its way.
const OF_THE_FILE: [&str; 5] = ["file-selector", "file-date", "file-disposition", "file-description", "key-mgmt"];
const TRANSFER_ID: &str = "file-transfer-id";

/// Which end makes the connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setup {
    Active,
    Passive,
}

/// A file as its sender describes it.
#[derive(Debug, Clone, Default)]
pub struct OfferedFile {
    pub metadata: Metadata,
    /// Each with its algorithm's name in lower case.
    pub hashes: Vec<(String, Vec<u8>)>,
    attributes: Vec<(&'static str, String)>,
}

/// An offer or an answer.
#[derive(Debug, Clone)]
pub struct Description {
    /// The nearest relay first, and the peer last.
    pub path: Vec<Uri>,
    /// Where to connect, as `host:port`.
    pub address: String,
    /// `None` leaves it to us.
    pub setup: Option<Setup>,
    pub sends: bool,
    pub file: OfferedFile,
    transfer_id: Option<String>,
    is_anchored: bool,
    /// The streams before ours and after it, which an answer must refuse in their places.
    others: [String; 2],
}

fn attribute(session: &Session, media: &Media, name: &str) -> Option<String> {
    let found = media
        .attributes
        .iter()
        .chain(&session.attributes)
        .find(|known| known.attribute.trim().eq_ignore_ascii_case(name))?;
    Some(text::printable(found.value.as_deref().unwrap_or_default()).trim().into())
}

fn refusals(streams: &[Media]) -> Result<String, String> {
    let is_token = |word: &str| !word.is_empty() && word.bytes().all(|octet| octet.is_ascii_graphic());
    let refusal = |Media { media, proto, fmt, .. }: &Media| {
        (is_token(media) && is_token(proto) && is_token(&fmt.replace(' ', "")))
            .then(|| format!("m={media} 0 {proto} {fmt}\r\n"))
            .ok_or_else(|| "an m= line of the SDP is malformed".to_owned())
    };
    streams.iter().map(refusal).collect()
}

/// Whether an answer refuses every stream, which is how RFC 5547 declines a file.
pub fn declines(answer: &[u8]) -> bool {
    Session::parse(answer.trim_ascii())
        .is_ok_and(|session| session.medias.iter().map(|media| media.port).max() == Some(0))
}

impl Description {
    pub fn parse(octets: &[u8]) -> Result<Self, String> {
        let session = Session::parse(text::utf8_or_latin1(octets).trim().as_bytes())
            .map_err(|error| format!("the SDP cannot be read: {error}"))?;
        let place =
            session.medias.iter().position(|media| media.port != 0 && media.proto.eq_ignore_ascii_case("TCP/MSRP"));
        let place = place.ok_or("the SDP has no TCP/MSRP stream")?;
        let media = &session.medias[place];
        let get = |name: &str| attribute(&session, media, name);
        let path: Vec<Uri> =
            get("path").unwrap_or_default().split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let hop = path.first().filter(|hop| !hop.is_secure).ok_or("the SDP's path has no msrp: URI")?;
        if get("file-range").is_some_and(|range| range != "1-*") {
            return Err("a file-range is not supported; send the whole file".into());
        }
        let is_anchored = get("msrp-cema").is_some();
        let anchor =
            media.connections.first().or(session.connection.as_ref()).filter(|_| is_anchored && path.len() == 1);
        let address = match anchor.map(|anchor| &anchor.connection_address) {
            Some(host) if host.contains(':') => format!("[{host}]:{}", media.port),
            Some(host) => format!("{host}:{}", media.port),
            None => format!("{}:{}", hop.host, hop.port),
        };
        let setup = match get("setup").map(|role| role.to_ascii_lowercase()).as_deref() {
            Some("active") => Some(Setup::Active),
            Some("passive") => Some(Setup::Passive),
            _ => None,
        };
        Ok(Self {
            address,
            setup,
            sends: get("recvonly").or(get("inactive")).is_none(),
            file: OfferedFile::read(OF_THE_FILE.into_iter().filter_map(|name| Some((name, get(name)?))).collect())?,
            transfer_id: get(TRANSFER_ID),
            is_anchored,
            others: [refusals(&session.medias[..place])?, refusals(&session.medias[place + 1..])?],
            path,
        })
    }

    /// Takes the file that this offers.
    pub fn answer(&self, own: &Uri, setup: Setup) -> String {
        let selector = self.file.attributes.iter().filter(|(name, _)| *name == "file-selector").cloned();
        let echoed = selector.chain(self.transfer_id.clone().map(|id| (TRANSFER_ID, id)));
        write(own, ("recvonly", role(setup)), self.is_anchored, echoed, [&self.others[0], &self.others[1]])
    }
}

/// Our own offer, as the answer to a later one. An answer must choose its role (RFC 4145), which makes it a new version.
pub fn with_role(own: &str, setup: Setup) -> String {
    let (open, chosen) = ("\r\na=setup:actpass\r\n", format!("\r\na=setup:{}\r\n", role(setup)));
    if own.contains(open) { own.replacen(open, &chosen, 1).replacen(" 1 IN ", " 2 IN ", 1) } else { own.into() }
}

fn role(setup: Setup) -> &'static str {
    if setup == Setup::Active { "active" } else { "passive" }
}

fn write(
    own: &Uri,
    (direction, setup): (&str, &str),
    is_anchored: bool,
    attributes: impl Iterator<Item = (&'static str, String)>,
    [before, after]: [&str; 2],
) -> String {
    let address =
        format!("IN {} {}", if own.host.contains(':') { "IP6" } else { "IP4" }, own.host.trim_matches(['[', ']']));
    // It need only differ from session to session.
    let origin =
        super::digest::sha256(&own.session).0[..7].iter().fold(0, |number, octet| number << 8 | u64::from(*octet));
    let mut sdp = format!(
        "v=0\r\no=- {origin} 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n{before}m=message {} TCP/MSRP *\r\na={direction}\r\n\
         a=path:{own}\r\na=setup:{setup}\r\na=accept-types:application/vnd.3gpp.mcdata-signalling {FILE_TYPE}\r\n",
        own.port
    );
    sdp.extend(is_anchored.then_some("a=msrp-cema\r\n"));
    sdp.extend(attributes.map(|(name, value)| format!("a={name}:{value}\r\n")));
    sdp + after
}

impl OfferedFile {
    pub fn of(metadata: Metadata) -> Self {
        let text = metadata.to_string();
        let value =
            |name: &str| text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(String::from);
        Self {
            attributes: OF_THE_FILE.into_iter().filter_map(|name| Some((name, value(name)?))).collect(),
            metadata,
            hashes: Vec::new(),
        }
    }

    /// The file will be held to its size and its hashes, so one that cannot be read is an error.
    fn read(attributes: Vec<(&'static str, String)>) -> Result<Self, String> {
        let lines: String = attributes
            .iter()
            .filter(|(name, _)| *name != "key-mgmt")
            .map(|(name, value)| format!("{name}:{value}\n"))
            .collect();
        let mut file = Self { metadata: Metadata::parse(lines.as_bytes()), hashes: Vec::new(), attributes };
        let selector = file.attribute("file-selector").unwrap_or_default().to_ascii_lowercase();
        for word in selector.split('"').step_by(2).flat_map(|unquoted| unquoted.split([' ', ';', ','])) {
            if word.starts_with("size:") && file.metadata.size.is_none() {
                return Err("the size in file-selector is not a number".into());
            }
            if let Some(hash) = word.strip_prefix("hash:") {
                let hash = hash
                    .split_once(':')
                    .and_then(|(name, digits)| Some((name.into(), hex::decode(digits.replace(':', "")).ok()?)));
                file.hashes.push(hash.ok_or("a hash in file-selector is not of the form sha-256:2C:F2:…")?);
            }
        }
        Ok(file)
    }

    fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(known, _)| *known == name).map(|(_, value)| value.as_str())
    }

    /// The key of an end-to-end encrypted file (RFC 4567).
    pub fn mikey(&self) -> Option<Vec<u8>> {
        STANDARD.decode(self.attribute("key-mgmt")?.strip_prefix("mikey")?.trim()).ok()
    }

    pub fn offer(&self, own: &Uri, transfer_id: String) -> String {
        write(
            own,
            ("sendonly", "actpass"),
            true,
            self.attributes.iter().cloned().chain([(TRANSFER_ID, transfer_id)]),
            ["", ""],
        )
    }
}
