// The policy documents in force, and what in them has no effect.

import { call } from "./api.js";
import { fields, saveCsv } from "./csv.js";
import { byId, bytes, element, figure, say, show, table, tag, userLink, words } from "./dom.js";

const SHOWN = 100;
const form = byId("policy-search");
const read = (limit) => call(`v1/policy?${new URLSearchParams({ id: form.elements.which.value, limit })}`);

const limit = (size) => figure(size === null ? "none" : bytes(size));
const source = (document) => (document.by_xcap ? "XCAP" : "folder");
const groupCells = (group) => [words(group.id), figure(group.members.toLocaleString()), limit(group.max_size), source(group), group.refusal ?? tag("in use", "good")];
const profileCells = (profile) => [
  userLink(profile.id),
  limit(profile.max_size),
  source(profile),
  profile.enabled ? tag(...(profile.may_transmit ? ["may send", "good"] : ["may not send one-to-one", "warn"])) : tag("disabled", "bad"),
];

const some = (headings, documents, cells, whenEmpty) => [
  table(headings, documents.slice(0, SHOWN).map(cells), whenEmpty),
  ...(documents.length > SHOWN ? [element("p", { className: "empty" }, `These are the first ${SHOWN}. Search for the others.`)] : []),
];

async function refresh() {
  const { summary, groups, profiles, warnings, notes } = await read(SHOWN + 1);
  const remarks = [...warnings, ...notes.map((note) => `Note: ${note}`)];
  byId("policy-summary").textContent = `Loaded on this node: ${summary}.`;
  show("policy-warnings", remarks, () => (remarks.length ? element("ul", {}, remarks.map((remark) => element("li", {}, words(remark)))) : table([], [], "Nothing has been passed over.")));
  show("group-list", groups, () => some(["Group", "Members", "Size limit", "From", "State"], groups, groupCells, "No group."));
  show("profile-list", profiles, () => some(["User", "Size limit", "From", "State"], profiles, profileCells, "No user profile."));
}

form.onsubmit = (event) => {
  event.preventDefault();
  refresh();
};
const COLUMNS = { groups: fields("id", "members", "max_size", "by_xcap", "refusal"), profiles: fields("id", "enabled", "may_transmit", "max_size", "by_xcap") };
for (const [kind, columns] of Object.entries(COLUMNS)) {
  byId(`export-${kind}`).onclick = () => read(2 ** 32 - 1).then((all) => saveCsv(kind, columns, all[kind]), (error) => say("policy-summary", error.message, "error"));
}

export const policy = { open: refresh, refresh, clear: () => ["group-list", "profile-list", "policy-warnings"].forEach((id) => byId(id).replaceChildren()) };
