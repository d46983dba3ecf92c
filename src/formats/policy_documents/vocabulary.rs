//! The names of the elements in each kind of document, by which a slip is told from an element that is not for us.

use crate::formats::xml::Element;

pub struct Vocabulary {
    pub root: &'static str,
    /// The elements that must not go unread. Spaces separate them.
    rules: &'static str,
    /// All the others that the standard defines.
    others: &'static str,
}

/// Members of a list, by reference to another document (RFC 4826).
const NOT_ENFORCED: &str = "entry-ref external";

fn is_among(element: Element<'_>, names: &str) -> bool {
    names.split(' ').any(|name| element.is(name))
}

impl Vocabulary {
    pub fn defines(&self, element: Element<'_>) -> bool {
        is_among(element, self.rules) || is_among(element, self.others)
    }

    /// Whether it has the name of a rule and somebody else's namespace, which may be a mistyped one.
    pub fn is_foreign_namesake(&self, element: Element<'_>) -> bool {
        element.is_foreign() && self.rules.split(' ').any(|name| element.name() == name)
    }

    /// What is wrong with an element that no reader took, if it looks like a rule.
    pub fn slip(&self, element: Element<'_>) -> Option<String> {
        if is_among(element, self.others) {
            return None;
        }
        if is_among(element, NOT_ENFORCED) {
            return Some(element.fault("is not enforced by this server"));
        }
        let rules: Vec<&str> = [SERVICE, PROFILE, GROUP].iter().flat_map(|kind| kind.rules.split(' ')).collect();
        element.slip(&rules)
    }
}

pub const SERVICE: Vocabulary = Vocabulary {
    root: "service-configuration-info",
    rules: "on-network max-data-size-fd-bytes max-data-size-auto-recv-bytes default-file-availability \
        max-file-availability emergency-resource-priority imminent-peril-resource-priority \
        normal-resource-priority",
    others: "adhoc-group-data-comn allow-adhoc-group-data-comn-support allow-signalling-protection allow-takeover \
        anyExt common confidentiality-protection default-pqi default-prose-per-packet-priority display-name \
        entry file-availability functional-alias functional-alias-entry functional-alias-list \
        functional-alias-priority hang-time integrity-protection max-data-size-sds-bytes \
        max-duration-of-data-comn max-no-participants max-payload-size-sds-cplane-bytes \
        max-simultaneous-activations max-simultaneous-authorizations mcdata-one-to-one-call-media \
        mcdata-one-to-one-call-signalling mcdata-user-list notificationserver-hostname-list ns-entry off-network \
        protection-between-mcdata-servers resource-priority-namespace resource-priority-priority \
        service-configuration-params signalling-protection time-periodic-announcement time-temp-data-waiting \
        tx-and-rx-control uri-entry",
};

pub const PROFILE: Vocabulary = Vocabulary {
    root: "mcdata-user-profile",
    rules: "MCDataUserID Status Pre-selected-indication MaxData1To1 MaxTime1To1 One-to-One-Communication \
        IncomingOne-to-OneCommunicationList TxReleaseList FD-Cancel-List-Entry conditions allow-transmit-data \
        allow-one-to-one-communication-from-any-user allow-emergency-group-call allow-emergency-private-call \
        allow-imminent-peril-call allow-activate-emergency-alert allow-cancel-private-emergency-call \
        allow-store-comms-in-msgstore allow-store-private-comms-in-msgstore",
    others: "AccessInformationForPartnerMCDataSystem Center Common ConversationManagement Corner DeliveredDisposition \
        DiscoveryGroupID EllipsoidArcArea EmergencyAlert EmergencyCall EnterSpecificArea ExitSpecificArea FQDN \
        FileDistribution FunctionalAliasList GMS-App-Serv-Id GroupEmergencyAlert GroupKMSURI Hang-Time Heading \
        IPInformation IPInformationListEntry IPv4Address IPv6Address IdMS-Token-Endpoint ImminentPerilCall \
        ImplicitAffiliations IncludedAngle Latitude ListOfActiveFunctionalAliasCriteria ListOfLocationCriteria \
        LocationCriteriaForActivation LocationCriteriaForDeactivation Longitude MCData-Group-ID MCData-ID \
        MCData-ID-KMSURI MCData-group-call MCDataContentServerURI MCDataGroupHangTime MCDataGroupInfo \
        MCDataGroupInitiation MCDataPrivateRecipient MCDataUserID-KMSURI MaxAffiliationsN2 \
        MaxSimultaneousCallsN6 MaxSimultaneousEmergencyGroupCalls MaximumHeading MaximumSpeed \
        MessageStoreHostname MigratablePartnerMCDataSystemInfo MinimumHeading MinimumSpeed \
        MissionCriticalOrganization Name OffNetwork OffsetAngle OnNetwork One-To-One-EmergencyAlert \
        One-to-One-CommunicationListEntry ParticipantType PartnerMCDataSystemId PolygonArea PresenceStatus \
        Priority ProSeUserID-entry ProfileName Radius ReadDisposition RelativePresentationPriority \
        RemoteGroupChange RulesForAffiliation RulesForDeaffiliation Speed TxRxControl User-Info-ID UserAlias \
        actions alias-entry allow-activate-adhoc-group-emergency-alert allow-adhoc-group-data-comn \
        allow-adhoc-group-data-comn-participation allow-cancel-adhoc-group-emergency-alert \
        allow-cancel-emergency-alert allow-cancel-emergency-alert-any-user allow-cancel-imminent-peril \
        allow-create-delete-user-alias allow-create-group-broadcast-group allow-create-user-broadcast-group \
        allow-emergency-adhoc-group-data-comn allow-enable-disable-UE allow-enable-disable-user \
        allow-functional-alias-binding-with-group allow-imminent-peril-adhoc-group-data-comn allow-off-network \
        allow-off-network-manual-switch allow-presence-status allow-query-functional-alias-other-user \
        allow-recommend-to-affiliate-other-users allow-regroup allow-request-affiliated-groups \
        allow-request-presence allow-request-to-affiliate-other-users allow-store-group-comm-in-msgstore \
        allow-takeover-functional-alias-other-user allow-to-modify-adhoc-group-data-comn-participants-info \
        allow-to-recv-adhoc-group-data-comn-participants-info \
        allow-to-recv-adhoc-group-emergency-alert-participants-info \
        allow-to-setup-data-comn-using-emergency-alert-adhoc-group anyExt display-name entry except identity \
        manual-deactivation-not-allowed-if-location-criteria-met \
        manual-deaffiliation-not-allowed-if-affiliation-rules-are-met many mcptt-UE-initial-configuration one \
        rule ruleset transformations uri-entry user-max-simultaneous-authorizations",
};

pub const GROUP: Vocabulary = Vocabulary {
    root: "group",
    rules: "list-service list entry mcdata-mcdata-id mcdata-max-data-in-single-request \
        mcdata-max-time-in-single-request on-network-disabled on-network-temporary preconfigured-group-use-only \
        mcdata-allow-file-distribution supported-services mcdata-on-network-max-data-size-for-FD \
        mcdata-on-network-max-data-size-auto-recv ruleset conditions one many \
        mcdata-allow-transmit-data-in-this-group allow-MCData-emergency-call allow-imminent-peril-call \
        mcdata-allow-emergency-alert",
    others: "Center Corner EllipsoidArcArea IncludedAngle Latitude Longitude OffsetAngle PolygonArea Radius actions \
        allow-MCPTT-emergency-alert allow-MCPTT-emergency-call allow-anonymity allow-conference-state \
        allow-initiate-conference allow-invite-users-dynamically anyExt audio-mixing-entity \
        constituent-MCPTT-group-ID constituent-MCPTT-group-IDs description display-name encoding except \
        forbidden-deaffiliation-FAs forbidden-deaffiliation-if-last-FAs group-media id identity invite-members \
        is-key-participant is-list-member join-handling langText langType level-within-group-hierarchy \
        level-within-user-hierarchy mandatory-geographic-area max-number-simultaneous-talkers \
        max-participant-count mcdata-allow-conversation-management mcdata-allow-enhanced-status \
        mcdata-allow-rx-control mcdata-allow-short-data-service mcdata-allow-tx-control \
        mcdata-enhanced-status-operational-values mcdata-off-network-ProSe-media-PPPP \
        mcdata-off-network-ProSe-media-PQI mcdata-off-network-ProSe-signalling-PPPP \
        mcdata-off-network-ProSe-signalling-PQI mcdata-on-network-allow-getting-affiliation-list \
        mcdata-on-network-group-priority mcdata-on-network-max-data-size-for-SDS mcdata-protect-media \
        mcdata-protect-transmission-control mcptt-on-network-audio-cut-in mcptt-speech \
        mcvideo-active-real-time-video-mode mcvideo-allow-emergency-alert mcvideo-allow-emergency-call \
        mcvideo-allow-imminent-peril-call mcvideo-maximum-simultaneous-mcvideo-transmitting-group-members \
        mcvideo-mcvideo-id mcvideo-non-real-time-video-mode mcvideo-non-urgent-real-time-video-mode \
        mcvideo-off-network-ProSe-emergency-call-media-PPPP mcvideo-off-network-ProSe-emergency-call-media-PQI \
        mcvideo-off-network-ProSe-emergency-call-signalling-PPPP \
        mcvideo-off-network-ProSe-emergency-call-signalling-PQI \
        mcvideo-off-network-ProSe-imminent-peril-call-media-PPPP \
        mcvideo-off-network-ProSe-imminent-peril-call-media-PQI \
        mcvideo-off-network-ProSe-imminent-peril-call-signalling-PPPP \
        mcvideo-off-network-ProSe-imminent-peril-call-signalling-PQI mcvideo-off-network-ProSe-media-PPPP \
        mcvideo-off-network-ProSe-media-PQI mcvideo-off-network-ProSe-signalling-PPPP \
        mcvideo-off-network-ProSe-signalling-PQI mcvideo-off-network-arbitration-approach \
        mcvideo-off-network-in-progress-emergency-state-cancellation-timeout \
        mcvideo-off-network-in-progress-imminent-peril-state-cancellation-timeout \
        mcvideo-off-network-maximum-duration mcvideo-off-network-maximum-simultaneous-transmissions \
        mcvideo-on-network-allow-conference-state mcvideo-on-network-allow-getting-affiliation-list \
        mcvideo-on-network-group-priority mcvideo-on-network-invite-members mcvideo-on-network-maximum-duration \
        mcvideo-on-network-minimum-number-to-start mcvideo-on-network-required mcvideo-preferred-audio-encodings \
        mcvideo-preferred-video-encodings mcvideo-preferred-video-frame-rate mcvideo-preferred-video-resolutions \
        mcvideo-protect-media mcvideo-protect-transmission-control mcvideo-urgent-real-time-video-mode \
        mcvideo-video-media multi-talker-allowed multi-talker-control off-network-IP-multicast-address \
        off-network-PDN-type off-network-ProSe-emergency-call-media-PPPP \
        off-network-ProSe-emergency-call-media-PQI off-network-ProSe-emergency-call-signalling-PPPP \
        off-network-ProSe-emergency-call-signalling-PQI off-network-ProSe-imminent-peril-call-media-PPPP \
        off-network-ProSe-imminent-peril-call-media-PQI off-network-ProSe-imminent-peril-call-signalling-PPPP \
        off-network-ProSe-imminent-peril-call-signalling-PQI off-network-ProSe-layer-2-group-id \
        off-network-ProSe-media-PPPP off-network-ProSe-media-PQI off-network-ProSe-relay-service-code \
        off-network-ProSe-signalling-PPPP off-network-ProSe-signalling-PQI off-network-hang-timer \
        off-network-in-progress-emergency-state-cancellation-timeout \
        off-network-in-progress-imminent-peril-state-cancellation-timeout off-network-maximum-duration \
        off-network-queue-usage \
        on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members \
        on-network-affiliation-to-group-required on-network-allow-conference-state \
        on-network-allow-getting-affiliation-list on-network-allow-getting-member-list on-network-group-priority \
        on-network-hang-timer on-network-in-progress-emergency-state-cancellation-timeout \
        on-network-in-progress-imminent-peril-state-cancellation-timeout on-network-invite-members \
        on-network-max-participant-count on-network-maximum-duration \
        on-network-minimum-number-of-affiliated-members on-network-minimum-number-to-start on-network-recvonly \
        on-network-regrouped on-network-required on-network-timeout-for-acknowledgement-of-required-members \
        owner participant-type permitted-geographic-area preferred-voice-encodings \
        protect-floor-control-signalling protect-media require-multicast-floor-control-signalling rule service \
        shortText status transformations uri-entry user-priority user-reception-priority",
};
