// Draws the view that the address names: the top level, #community=LINEAGE, #node=ID or #layer=NAME.
// Users' text only ever becomes a text node.
"use strict";
const { levels, nodes, colours, isWhole, longest, escapes, noTypical, stamp, kinds, layers } =
  JSON.parse(document.getElementById("atlas").textContent);
const [explorer, reach, search, status, matches, view] =
  ["explorer", "reach", "search", "status", "matches", "view"].map((id) => document.getElementById(id));
const finest = levels.length - 1;

function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const format = (number) => number.toLocaleString("en-US", { maximumSignificantDigits: 15 });
const count = (number, one, several = `${one}s`) => `${format(number)} ${number === 1 ? one : several}`;
const join = (parts, between) => parts.flatMap((part, at) => (at ? [between, part] : [part]));
const paragraph = (...parts) => element("p", {}, ...parts);
const heading = (...parts) => element("h3", { tabindex: "-1" }, ...parts);
const section = (title, content) => element("div", {}, element("h4", {}, title), content);
const address = (fields) => `#${new URLSearchParams(fields)}`;
const graphemes = new Intl.Segmenter();

// Returns a name as it was given, isolated from its line. Mirrors `name_of` in findings.py.
function nameOf(text, most = longest) {
  const characters = [...text];
  if (characters.length > most) {
    const start = characters.slice(0, most - 2).join("");
    text = `${start.slice(0, graphemes.segment(start).containing(start.length - 1).index)}...`;
  }
  return element("bdi", {}, text.replace(/./gs, (each) => escapes[each.charCodeAt(0)] ?? each));
}

function startsOf(counts) {
  const starts = [0];
  for (const each of counts) starts.push(starts.at(-1) + each);
  return starts;
}

function append(lists, key, value) {
  if (!lists.has(key)) lists.set(key, []);
  lists.get(key).push(value);
}

const firstShare = startsOf(nodes.counts);
const membersOf = new Map();
nodes.node.forEach((_, node) => {
  for (const [community, share] of sharesOf(node)) append(membersOf, community, [node, share]);
});
for (const level of levels) {
  level.rowOf = new Map(level.community.map((number, row) => [number, row]));
  level.childrenOf = new Map();
  level.parent?.forEach((parent, row) => append(level.childrenOf, parent, level.community[row]));
  for (const links of [level.allies, level.opponents]) links.starts = startsOf(links.counts);
}

function sharesOf(node) {
  const [first, end] = [firstShare[node], firstShare[node + 1]];
  return nodes.communities.slice(first, end).map((each, at) => [each, nodes.shares[first + at]]);
}

const valueOf = (level, number, name) => levels[level][name]?.[levels[level].rowOf.get(number)];
const file = finest ? "tree.parquet" : "communities.parquet";
// Another result may give the same number to another community, so an address never has it alone.
const keyOf = (level, number) => `${valueOf(level, number, "lineage") ?? `${level}-${number}-${stamp}`}`;

const titleOf = (level, number) => (finest ? `Level ${level}, community ${number}` : `Community ${number}`);

function chip(level, number) {
  const text = finest ? `L${level}·${number}` : `${number}`;
  if (!levels[level].rowOf.has(number)) return element("span", { class: "chip" }, text);
  const [fill, ink] = colours[(valueOf(level, number, "group") ?? number) % colours.length];
  const link = element("a", {
    href: address({ community: keyOf(level, number) }),
    class: level < finest ? "chip above" : "chip",
    "aria-label": titleOf(level, number),
  }, text);
  Object.assign(link.style, { background: fill, color: ink });
  return link;
}

function nodeName(node) {
  const [id, label] = [nodes.node[node], nodes.label?.[node]];
  const notes = label && label !== id ? [id] : [];
  if (kinds) notes.push(kinds[nodes.kind[node]]);
  const small = element("small", {}, "(", ...join(notes.map((note) => nameOf(note)), ", "), ")");
  return [nameOf(label || id), ...(notes.length ? [" ", small] : [])];
}

const nodeAddress = (node) => address({
  node: nodes.node[node],
  ...(kinds && { kind: kinds[nodes.kind[node]] }),
  ...(nodes.digests[node] && { digest: nodes.digests[node] }),
});
const nodeLink = (node) => element("a", { href: nodeAddress(node) }, ...nodeName(node));

// Returns the members whose largest share is here, the most typical first; and then the others.
function rankMembers(number) {
  const purity = (share) => Math.min(share, 90);
  const isMain = ([node]) => nodes.communities[firstShare[node]] === number;
  const all = [...(membersOf.get(number) ?? [])].sort(([, one], [, other]) => purity(other) - purity(one));
  return [...all.filter(isMain), ...all.filter((member) => !isMain(member))];
}

function typicalNames(level, number) {
  if (!levels[level].rowOf.has(number)) return ["not on this page"];
  const names = valueOf(level, number, "names") ??
    rankMembers(number).slice(0, 3).map(([node]) => nodes.label?.[node] || nodes.node[node]);
  return names.length ? join(names.map((name) => nameOf(name, 40)), ", ") : [noTypical];
}

function describe(level, number) {
  const description = valueOf(level, number, "description");
  const below = description ? [element("br", {}), element("small", {}, description)] : [];
  return [...typicalNames(level, number), ...below];
}

const remember = (fields) => history.replaceState({ ...history.state, ...fields }, "");

// Returns a table that grows a page at a time, and says how many of the `total` rows it shows and
// which `source` has any that the page lacks. The history keeps the length of one with a `name`.
function table({ name, titles, items, total = items.length, source, page = 25 }, cellsOf) {
  const body = element("tbody", {});
  const note = element("small", {});
  const more = element("button", { type: "button" }, "Show more");
  function grow(length) {
    const rows = items.slice(body.rows.length, length).map((item) =>
      element("tr", {}, ...cellsOf(item).map((cell) => element("td", {}, ...[cell].flat()))));
    body.append(...rows);
    more.hidden = body.rows.length === items.length;
    note.textContent = (body.rows.length < total ? `${format(body.rows.length)} of ${format(total)}.` : "") +
      (items.length < total ? ` This page has ${format(items.length)}; all are in ${source}.` : "");
    return rows[0];
  }
  more.addEventListener("click", () => {
    grow(body.rows.length + page).querySelector("a")?.focus();
    if (name) remember({ [name]: body.rows.length });
  });
  grow(history.state?.[name] ?? page);
  const head = element("tr", {}, ...titles.map((title) => element("th", { scope: "col" }, title)));
  const rows = element("div", { class: "rows" }, element("table", {}, element("thead", {}, head), body));
  return element("div", { class: name ?? "" }, rows, element("p", { class: "cut" }, note), more);
}

// Returns a table of communities, with their weight in each layer if it is sorted by one.
function communityTable(level, items, total, shownLayers = []) {
  const titles = ["community", "members", ...shownLayers.map((name) => nameOf(name)), "most typical"];
  const weights = (number) => shownLayers.map((_, at) => format(valueOf(level, number, "layerWeights")[at]));
  return table({ name: "communities", titles, items, total, source: file }, (number) =>
    [chip(level, number), format(valueOf(level, number, "members")), ...weights(number), describe(level, number)]);
}

function linkTable(level, number, name, sign) {
  const { starts, totals, others, weights } = levels[level][name];
  if (!totals[number]) return paragraph(`It has no ${sign ? "negative" : "positive"} link to another.`);
  const items = others.slice(starts[number], starts[number + 1])
    .map((other, at) => [other, weights[starts[number] + at]]);
  const titles = ["community", "net weight", "most typical"];
  const source = level < finest ? `Result.level(${level}).links` : "links.parquet";
  return table({ name, titles, items, total: totals[number], source, page: 5 }, ([other, weight]) =>
    [chip(level, other), sign + format(weight), typicalNames(level, other)]);
}

function trail(level, number) {
  const links = [];
  for (; level >= 0 && number !== undefined; number = valueOf(level--, number, "parent")) {
    links.unshift(chip(level, number));
  }
  const steps = join([element("a", { href: "#top-level" }, "All"), ...links], " › ");
  return element("nav", { "aria-label": "Path from the top level" }, ...steps);
}

function sorter() {
  const links = layers.map((layer) => element("a", { href: address({ layer }) }, nameOf(layer)));
  const words = "Sort the communities by the weight of a layer inside them: ";
  return layers.length ? [element("p", { id: "sorter" }, words, ...join(links, " · "))] : [];
}

function topView() {
  return [heading(count(levels[0].count, "community", "communities"), finest ? " at level 0" : ""),
    ...sorter(), communityTable(0, levels[0].community, levels[0].count)];
}

function layerView(layer) {
  const weights = (number) => valueOf(finest, number, "layerWeights");
  const items = [...levels[finest].community]
    .sort((one, other) => weights(other)[layer] - weights(one)[layer] || one - other);
  return [trail(-1), heading("Communities by the weight of ", nameOf(layers[layer])), ...sorter(),
    communityTable(finest, items, levels[finest].count, layers)];
}

function communityView(level, number) {
  const value = (name) => valueOf(level, number, name);
  const facts = [count(value("members"), "member")];
  if (value("nodes") < value("members")) facts.push(`; it is the main community of ${count(value("nodes"), "node")}`);
  if (value("conductance") !== undefined) {
    facts.push(`. Conductance ${value("conductance")}%: that part of its positive weight leaves it`);
  }
  value("layerWeights")?.forEach((weight, at) =>
    facts.push(at ? ", " : ". Weight inside, by layer: ", nameOf(layers[at]), ` ${format(weight)}`));
  if (value("lineage") !== undefined) facts.push(`. Lineage ${value("lineage")}`);
  const parts = [trail(level, number), heading(titleOf(level, number))];
  if (value("seed_label")) parts.push(element("p", { class: "description" }, `Label: ${value("seed_label")}`));
  if (value("description")) parts.push(element("p", { class: "description" }, value("description")));
  parts.push(element("p", { class: "facts" }, ...facts, "."), element("div", { class: "plots" },
    section("Allies", linkTable(level, number, "allies", "")),
    section("Opponents", linkTable(level, number, "opponents", "−"))));
  if (level < finest) {
    const children = communityTable(level + 1, levels[level + 1].childrenOf.get(number) ?? [], value("children"));
    return [...parts, section(`Within it: ${format(value("children"))}`, children)];
  }
  const list = { name: "members", titles: ["node", "share"], items: rankMembers(number),
    total: value("members"), source: "memberships/" };
  return [...parts, section("Members", table(list, ([node, share]) => [nodeLink(node), `${share}%`]))];
}

function nodeView(node) {
  const items = sharesOf(node);
  const parts = [trail(finest, items[0]?.[0]), heading(...nodeName(node))];
  if (!items.length) return [...parts, paragraph("It is unassigned: no community reaches it.")];
  if (nodes.confidence) {
    parts.push(paragraph(`The confidence that it belongs to community ${items[0][0]} is ${nodes.confidence[node]}%.`));
  }
  return [...parts, table({ name: "shares", titles: ["community", "share", "most typical"], items },
    ([number, share]) => [chip(finest, number), `${share}%`, describe(finest, number)])];
}

function viewOf(hash) {
  if (["", "#top-level"].includes(hash)) return topView();
  const fields = new URLSearchParams(hash.slice(1));
  const [id, key, layer] = ["node", "community", "layer"].map((name) => fields.get(name));
  if (id !== null) {
    const node = nodes.node.findIndex((own, at) => own === id && nodeAddress(at) === address(fields));
    if (node >= 0) return nodeView(node);
    return [trail(-1), heading("The node ", nameOf(id), " is not on this page"), paragraph(isWhole ? "" : reach.textContent)];
  }
  for (const [level, { community }] of levels.entries()) {
    const number = community.find((each) => keyOf(level, each) === key);
    if (number !== undefined) return communityView(level, number);
  }
  if (layers.includes(layer)) return layerView(layers.indexOf(layer));
  return [trail(-1), heading("What this address names is not on this page"), paragraph(
    "It may be of another result. A community keeps its address only along a chain of --previous runs.",
    isWhole ? "" : ` This page also leaves out small communities, which ${file} lists.`)];
}

// Draws the address's view. On a return to it, the reader's place in it comes back too.
function draw(takesFocus) {
  view.replaceChildren(...viewOf(location.hash));
  const { top, link } = history.state ?? {};
  if (top === undefined && !takesFocus) return;
  (view.querySelectorAll("a")[link] ?? view.querySelector("h3")).focus({ preventScroll: true });
  if (top === undefined) view.scrollIntoView();
  else scrollTo(0, top);
}

// Returns the plain letters that a Latin letter such as Ł or Æ sorts as, which normalize() lacks.
const collator = new Intl.Collator("en", { sensitivity: "base" });
const alphabet = [..."ABCDEFGHIJKLMNOPQRSTUVWXYZ"];
const spellings = ["", ...alphabet].flatMap((first) => alphabet.map((second) => first + second));
const plainLetters = {};
const plainLetter = (letter) =>
  (plainLetters[letter] ??= spellings.find((each) => !collator.compare(each, letter)) ?? letter);

// Returns the sorted words of a text, without case, accents or apostrophes.
const foldWords = (text) => text.normalize("NFKD").toUpperCase()
  .replace(/[\p{M}\p{Cf}'‘’ʼ`]/gu, "").replace(/(?![A-Z])\p{Script=Latin}/gu, plainLetter)
  .split(/[\s,]+/).filter(Boolean).sort();
let keys;

// Returns the nodes that the text names in full, and those whose name only holds each of its words:
// as whole words, at the start of words, or anywhere, in that order.
function findNodes(given) {
  keys ??= nodes.node.map((id, node) => [id, nodes.label?.[node] ?? id].map((name) => foldWords(name).join(" ")));
  const words = foldWords(given);
  const [wanted, pieces] = [words.join(" "), words.flatMap((word) => word.split(/\b\p{Pd}\b/u))];
  const ranks = [[], [], [], [], [], []];
  keys.forEach((own, node) => {
    if (nodes.node[node] === given) ranks[0].push(node);
    else if (nodes.label?.[node] === given) ranks[1].push(node);
    else if (!wanted) return;
    else if (own.includes(wanted)) ranks[2].push(node);
    else if (own.some((key) => pieces.every((piece) => key.includes(piece)))) {
      const hasAll = (end) => own.some((key) => pieces.every((piece) => ` ${key} `.includes(` ${piece}${end}`)));
      ranks[hasAll(" ") ? 3 : hasAll("") ? 4 : 5].push(node);
    }
  });
  return [ranks.slice(0, 3).flat(), ranks.slice(3).flat()];
}

function showMatches() {
  const given = [...search.value.trim()].slice(0, longest + 1).join("");
  const [exact, partial] = given ? findNodes(given) : [[], []];
  const words = exact.length ? [`${format(exact.length)} found.`] : ["The node “", nameOf(given), "” is not on this page."];
  if (partial.length) words.push(` ${count(partial.length, "partial match", "partial matches")}.`);
  if (!exact.length && !isWhole) words.push(` ${reach.textContent}`);
  status.replaceChildren(...(given ? words : []));
  const list = { titles: ["node", "match", "communities"], items: [...exact, ...partial], page: 10 };
  const cellsOf = (node) => [nodeLink(node), exact.includes(node) ? "full" : "partial",
    join(sharesOf(node).map(([number]) => chip(finest, number)), " ")];
  matches.replaceChildren(list.items.length ? table(list, cellsOf) : "");
  return exact.length > 0;
}

search.addEventListener("input", showMatches);
// Enter opens a full match. A partial one is another node, so it only gets the focus.
search.form.addEventListener("submit", (event) => {
  event.preventDefault();
  const action = showMatches() ? "click" : "focus";
  matches.querySelector("a")?.[action]();
});
addEventListener("hashchange", () => draw(true));
addEventListener("click", ({ target }) => {
  const link = target.closest("a");
  // A link to the view that is already open changes no address.
  if (link?.hash === location.hash) {
    remember({ top: undefined, link: undefined });
    draw(true);
  } else if (link) remember({ top: scrollY, link: [...view.querySelectorAll("a")].indexOf(link) });
});
explorer.hidden = false;
draw(Boolean(location.hash));
