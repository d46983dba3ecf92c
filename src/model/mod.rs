//! The product's vocabulary and its rules, without I/O or a clock.

/// Gives a type that has `Display` and `FromStr` the same form in JSON and TOML.
macro_rules! serde_as_text {
    ($($type:ty),*) => {$(
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

/// An enum whose variants have one name each, in snake case, the same in the API and in the catalog.
// The names are `tt`, since utoipa does not see a `literal` fragment in an attribute.
macro_rules! named_enum {
    ($(#[$doc:meta])* $type:ident { $($(#[$variant_doc:meta])* $variant:ident = $name:tt,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
        pub enum $type { $($(#[$variant_doc])* #[serde(rename = $name)] $variant,)* }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(match self { $(Self::$variant => $name,)* })
            }
        }

        impl std::str::FromStr for $type {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text {
                    $($name => Ok(Self::$variant),)*
                    _ => Err(format!("{text:?} is not one of: {}", [$($name),*].join(", "))),
                }
            }
        }
    };
}

pub mod access;
mod caller;
mod custody;
mod deposit;
mod distribution;
mod file;
mod history;
mod identity;
mod lifetime;
mod listing;
mod origin;
mod partner_copy;
pub mod policy;
mod reason;
mod release;
mod resumable;
mod signalling;
mod task;
mod time;
mod uploaded_file;
mod urls;

pub use caller::{Caller, Role};
pub use custody::{Issued, Order, Standing, suspended};
pub use deposit::{Deposit, DepositState};
pub use distribution::{Disposition, Distribution, DistributionId, DistributionState};
pub use file::{Damage, File, FileId, FileState, Scan, Sha256, Subject};
pub use history::{Action, Activity, HistoryCursor, Tally, UserActivity};
pub use identity::{McdataId, PartnerName, Party};
pub use lifetime::Lifetimes;
pub use listing::{Cursor, Filter, Listed, Sort, SortKey};
pub use origin::Origin;
pub use partner_copy::{Contact, PartnerCopy, Reach, UnconfirmedRemoval};
pub use reason::{Reason, quotable};
pub use release::{Release, ReleaseNotice, ReleaseStage, Releaser};
pub use resumable::{Resumable, Segment};
pub use signalling::{Alarm, GroupState, Marks, Signalling, SignallingMessage};
pub use task::{ClaimedTask, Lane, LaneStatus, Task, Work};
pub use time::Timestamp;
pub use uploaded_file::UploadedFile;
pub use urls::{BaseUrl, FILES_PATH, PublicUrls};
