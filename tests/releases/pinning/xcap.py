"""The policy documents that only the XCAP server has."""

from .server import mcdata_id

ROOT = "/xcap-root"
LADDER = "sip:ladder-2@a.example"

GROUP = f"""<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:oxe="urn:oma:xml:xdm:extensions" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="{LADDER}">
    <list><entry uri="{mcdata_id("ivy")}"/><entry uri="{mcdata_id("hank")}"/></list>
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions><gi:mcdata-allow-transmit-data-in-this-group>true</gi:mcdata-allow-transmit-data-in-this-group></cp:actions>
      </cp:rule>
    </cp:ruleset>
    <oxe:supported-services><oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcdata.fd"/></oxe:supported-services>
    <gi:mcdata-allow-file-distribution>true</gi:mcdata-allow-file-distribution>
  </list-service>
</group>
"""


def profile(who: str, may_transmit: str) -> str:
    return f"""<mcdata-user-profile xmlns="urn:3gpp:ns:mcdata:user-profile:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
                     XUI-URI="{mcdata_id(who)}" user-profile-index="1">
  <Status>true</Status>
  <Common index="1"><MCDataUserID><uri-entry>{mcdata_id(who)}</uri-entry></MCDataUserID></Common>
  <cp:ruleset>
    <cp:rule id="rights"><cp:actions><allow-transmit-data>{may_transmit}</allow-transmit-data></cp:actions></cp:rule>
  </cp:ruleset>
</mcdata-user-profile>
"""


def profile_path(who: str) -> str:
    return f"{ROOT}/org.3gpp.mcdata.user-profile/users/{mcdata_id(who)}/mcdata-user-profile-1.xml"


DOCUMENTS = {
    f"{ROOT}/org.openmobilealliance.groups/global/byGroupID/{LADDER}": GROUP,
    profile_path("ivy"): profile("ivy", "true"),
    profile_path("hank"): profile("hank", "false"),
}


def variables(peer: str) -> dict[str, str]:
    """These stay out of the fixture's settings, because `check` fails while the server is down."""
    return {f"MCDATA_POLICY__XCAP__{key}": peer + ROOT for key in ("GROUPS_URL", "CONFIG_URL")}
