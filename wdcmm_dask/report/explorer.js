// Draws one view at a time: the top level, the communities by a layer's weight (#l0), a community
// (#c2-17) or a node (#n5). Users' text only ever becomes a text node.
"use strict";
const { levels, nodes, colours, hasGroups, longest, kinds, layers } =
  JSON.parse(document.getElementById("atlas").textContent);
const [explorer, search, status, matches, view] =
  ["explorer", "search", "status", "matches", "view"].map((id) => document.getElementById(id));
const finest = levels.length - 1;
const PAGE = 25;

function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const counted = (number) => number.toLocaleString("en-US", { maximumSignificantDigits: 15 });
const joined = (parts, between) => parts.flatMap((part, at) => (at ? [between, part] : [part]));

function startsOf(counts) {
  const starts = [0];
  for (const count of counts) starts.push(starts.at(-1) + count);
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
  for (const ties of [level.allies, level.opponents]) ties.starts = startsOf(ties.counts);
}

function sharesOf(node) {
  const [first, end] = [firstShare[node], firstShare[node + 1]];
  return nodes.communities.slice(first, end).map((each, at) => [each, nodes.shares[first + at]]);
}

const valueOf = (level, number, name) => levels[level][name]?.[levels[level].rowOf.get(number)];
const isGroup = (level) => hasGroups && level < finest;

function titleOf(level, number) {
  if (isGroup(level)) return `Group ${number}`;
  return hasGroups || !finest ? `Community ${number}` : `Level ${level}, community ${number}`;
}

function chip(level, number) {
  const prefix = isGroup(level) ? "group " : hasGroups || !finest ? "" : `L${level}·`;
  const text = prefix + number;
  if (!levels[level].rowOf.has(number)) return element("span", {}, text);
  const [fill, ink] = colours[(valueOf(level, number, "group") ?? number) % colours.length];
  const link = element("a", {
    href: `#c${level}-${number}`,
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
  const name = element("bdi", {}, label || id);
  return notes.length ? [name, " ", element("small", {}, element("bdi", {}, `(${notes.join(", ")})`))] : [name];
}

const nodeLink = (node) => element("a", { href: `#n${node}` }, ...nodeName(node));

// The members whose first community it is come first, and among them the most typical.
function rankedMembers(number) {
  const purity = (share) => Math.min(share, 90);
  const isFirst = ([node]) => nodes.communities[firstShare[node]] === number;
  const all = [...(membersOf.get(number) ?? [])].sort(([, one], [, other]) => purity(other) - purity(one));
  return [...all.filter(isFirst), ...all.filter((member) => !isFirst(member))];
}

function namesIn(level, number) {
  if (levels[level].names) return valueOf(level, number, "names") ?? "";
  if (level < finest) return namesIn(level + 1, levels[level + 1].childrenOf.get(number)?.[0]);
  const some = rankedMembers(number).slice(0, 3);
  return some.map(([node]) => (nodes.label?.[node] || nodes.node[node]).slice(0, 40)).join(", ");
}

function about(level, number) {
  const description = valueOf(level, number, "description");
  const names = element("bdi", {}, namesIn(level, number));
  return description ? [names, element("br", {}), element("small", {}, description)] : [names];
}

// A table that grows by a page at a time.
function table(titles, items, cellsOf) {
  const body = element("tbody", {});
  const more = element("button", { type: "button" });
  function grow() {
    const rows = items.slice(body.rows.length, body.rows.length + PAGE).map((item) =>
      element("tr", {}, ...cellsOf(item).map((cell) => element("td", {}, ...[cell].flat()))));
    body.append(...rows);
    more.hidden = body.rows.length === items.length;
    more.textContent = `Show more (${counted(items.length - body.rows.length)} left)`;
    return rows[0];
  }
  more.addEventListener("click", () => grow().querySelector("a")?.focus());
  grow();
  const head = element("tr", {}, ...titles.map((title) => element("th", { scope: "col" }, title)));
  return element("div", {}, element("table", {}, element("thead", {}, head), body), more);
}

function communityTable(level, numbers) {
  const members = (number) => counted(valueOf(level, number, "members"));
  return table([isGroup(level) ? "group" : "community", "members", "most typical"], numbers,
    (number) => [chip(level, number), members(number), about(level, number)]);
}

function trail(level, number) {
  const links = [];
  for (; level >= 0 && number !== undefined; number = valueOf(level--, number, "parent")) {
    links.unshift(chip(level, number));
  }
  const steps = joined([element("a", { href: "#top-level" }, "All"), ...links], " › ");
  return element("nav", { "aria-label": "Path from the top level" }, ...steps);
}

const heading = (...parts) => element("h3", { tabindex: "-1" }, ...parts);

function section(title, content) {
  return element("div", {}, element("h4", {}, title), content);
}

function tiesOf(level, number, name, none) {
  const { starts, others, weights } = levels[level][name];
  const rows = others.slice(starts[number] ?? 0, starts[number + 1] ?? 0)
    .map((other, at) => [other, weights[starts[number] + at]]);
  if (!rows.length) return element("p", {}, none);
  const sign = name === "opponents" ? "−" : "";
  return table([isGroup(level) ? "group" : "community", "net weight", "most typical"], rows,
    ([other, weight]) =>
      [chip(level, other), sign + counted(weight), element("bdi", {}, namesIn(level, other))]);
}

function topView() {
  const { community, count } = levels[0];
  const [one, several] = isGroup(0) ? ["broad group", "broad groups"] : ["community", "communities"];
  const what = (count === 1 ? one : several) + (finest && !hasGroups ? " at level 0" : "");
  return [heading(`${counted(count)} ${what}`), ...sorter(), communityTable(0, community)];
}

function sorter() {
  const links = layers.map((name, at) => element("a", { href: `#l${at}` }, element("bdi", {}, name)));
  const words = "Sort the communities by the weight of a layer inside them: ";
  return layers.length ? [element("p", { id: "sorter" }, words, ...joined(links, " · "))] : [];
}

function layerView(layer) {
  const weights = (number) => valueOf(finest, number, "layerWeights");
  const numbers = [...levels[finest].community]
    .sort((one, other) => weights(other)[layer] - weights(one)[layer] || one - other);
  return [trail(-1), heading("Communities by the weight of ", element("bdi", {}, layers[layer])),
    ...sorter(), table(["community", "members", ...layers, "most typical"], numbers, (number) =>
      [chip(finest, number), counted(valueOf(finest, number, "members")),
        ...weights(number).map(counted), about(finest, number)])];
}

function communityView(level, number) {
  const value = (name) => valueOf(level, number, name);
  const facts = [`${counted(value("members"))} members.`];
  if (value("conductance") !== undefined) {
    facts.push(`Conductance ${value("conductance")}%: that part of its positive weight leaves it.`);
  }
  if (value("layerWeights")) {
    const weights = value("layerWeights").map((weight, at) => `${layers[at]} ${counted(weight)}`);
    facts.push(`Weight inside, by layer: ${weights.join(", ")}.`);
  }
  if (value("lineage") !== undefined) facts.push(`Lineage ${value("lineage")}.`);
  const parts = [trail(level, number), heading(titleOf(level, number))];
  if (value("description")) parts.push(element("p", { class: "description" }, value("description")));
  parts.push(element("p", {}, facts.join(" ")));
  parts.push(element("div", { class: "plots" },
    section("Allies", tiesOf(level, number, "allies", "It has no positive link to another.")),
    section("Opponents", tiesOf(level, number, "opponents", "It has no negative link to another.")),
  ));
  if (level < finest) {
    const children = levels[level + 1].childrenOf.get(number) ?? [];
    const isCut = levels[level + 1].community.length < levels[level + 1].count;
    const title = `Within it: ${counted(children.length)}${isCut ? " of the large ones" : ""}`;
    parts.push(section(title, communityTable(level + 1, children)));
  } else {
    const members = rankedMembers(number);
    const title = members.length < value("members") ? "Some of its members" : "Members";
    parts.push(section(title, table(["node", "share"], members,
      ([node, share]) => [nodeLink(node), `${share}%`])));
    parts.at(-1).className = "members";
  }
  return parts;
}

function nodeView(node) {
  const shares = sharesOf(node);
  const parts = [trail(finest, shares[0]?.[0]), heading(...nodeName(node))];
  if (!shares.length) return [...parts, element("p", {}, "It is unassigned: no community reaches it.")];
  if (nodes.confidence) {
    parts.push(element("p", {},
      `The confidence that it belongs to community ${shares[0][0]} is ${nodes.confidence[node]}%.`));
  }
  return [...parts, table(["community", "share", "most typical"], shares,
    ([number, share]) => [chip(finest, number), `${share}%`, about(finest, number)])];
}

function draw(takesFocus) {
  const [, level, number, node, layer] =
    (location.hash.match(/^#(?:c(\d+)-(\d+)|n(\d+)|l(\d+))$/) ?? []).map(Number);
  if (levels[level]?.rowOf.has(number)) view.replaceChildren(...communityView(level, number));
  else if (layer < layers.length) view.replaceChildren(...layerView(layer));
  else view.replaceChildren(...(node < nodes.node.length ? nodeView(node) : topView()));
  if (takesFocus) {
    view.querySelector("h3").focus({ preventScroll: true });
    view.scrollIntoView();
  }
}

const folded = (text) => (text ?? "").normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
let keys;

// Exact matches come first, then those that begin so, then those that hold it.
function find() {
  const given = [...search.value.trim()].slice(0, longest).join("");
  const wanted = folded(given);
  keys ??= [nodes.node, nodes.label ?? []].map((texts) => texts.map(folded));
  const ranks = [[], [], [], []];
  if (wanted) {
    keys[0].forEach((id, node) => {
      const own = [id, keys[1][node] ?? ""];
      if (nodes.node[node] === given) ranks[0].push(node);
      else if (own.includes(wanted)) ranks[1].push(node);
      else if (own.some((key) => key.startsWith(wanted))) ranks[2].push(node);
      else if (own.some((key) => key.includes(wanted))) ranks[3].push(node);
    });
  }
  const found = ranks.flat();
  matches.replaceChildren(...found.slice(0, 10).map((node) => element("li", {}, nodeLink(node), " ",
    ...joined(sharesOf(node).map(([number]) => chip(finest, number)), " "))));
  const first = found.length > 10 ? "; these are the first 10" : "";
  status.textContent = !wanted ? ""
    : found.length ? `${counted(found.length)} found${first}.`
    : `No such node is on this page. ${document.getElementById("reach").textContent}`;
}

search.addEventListener("input", find);
search.form.addEventListener("submit", (event) => {
  event.preventDefault();
  matches.querySelector("a")?.click();
});
addEventListener("hashchange", () => draw(true));
// A link to the view that is already open changes no address.
addEventListener("click", ({ target }) => {
  if (location.hash && target.closest("a")?.hash === location.hash) draw(true);
});
explorer.hidden = false;
draw(Boolean(location.hash));
