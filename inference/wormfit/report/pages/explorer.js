// Sorts, searches and pages a batch's sites. Users' text reaches the page through textContent alone.
const data = JSON.parse(document.getElementById("rows").textContent);
const [search, shown, earlier, later, table, map] = ["search", "shown", "earlier", "later", "sites", "map"].map((id) =>
  document.getElementById(id)
);
const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const rows = data.cells.map((cells, n) => ({ cells, keys: data.keys[n], text: plain(`${cells[0]} ${cells.at(-1)}`) }));
const collator = new Intl.Collator(undefined, { numeric: true });
let order = [...rows];
let first = 0;

function draw() {
  const found = order.filter((row) => !row.isHidden);
  const page = found.slice(first, first + data.page);
  table.tBodies[0].replaceChildren();
  for (const row of page) {
    const line = table.tBodies[0].insertRow();
    for (const text of row.cells) line.insertCell().textContent = text;
  }
  shown.textContent = found.length
    ? `Sites ${first + 1} to ${first + page.length} of ${found.length.toLocaleString("en")}`
    : "No site matches.";
  earlier.disabled = first === 0;
  later.disabled = first + data.page >= found.length;
}

function keep(matches) {
  for (const row of rows) row.isHidden = !matches(row);
  for (const dot of map?.querySelectorAll("circle") ?? []) dot.classList.toggle("faded", rows[dot.dataset.row].isHidden);
  first = 0;
  draw();
}

function sortBy(heading) {
  const column = heading.cellIndex;
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const key = (row) => (data.numeric[column] ? row.keys[column] : row.cells[column] || null);
  const compare = data.numeric[column] ? (a, b) => a - b : collator.compare;
  const filled = rows.filter((row) => key(row) !== null).sort((a, b) => sign * compare(key(a), key(b)));
  order = [...filled, ...rows.filter((row) => key(row) === null)];
  first = 0;
  draw();
}

function turn(pages) {
  first += pages * data.page;
  draw();
}

search.addEventListener("input", () => {
  const wanted = plain(search.value.trim());
  keep((row) => row.text.includes(wanted));
});
earlier.addEventListener("click", () => turn(-1));
later.addEventListener("click", () => turn(1));
for (const heading of table.tHead.rows[0].cells) heading.addEventListener("click", () => sortBy(heading));

map?.addEventListener("pointerover", ({ target }) => {
  if (!target.dataset.row || target.firstChild) return;
  const cells = rows[target.dataset.row].cells;
  const title = target.appendChild(document.createElementNS(map.namespaceURI, "title"));
  title.textContent = `${cells[0]}: ${cells[1] ? `R0 ${cells[1]}` : "no result"}`;
});
map?.addEventListener("click", ({ target }) => {
  const chosen = rows[target.dataset.row];
  search.value = chosen ? chosen.cells[0] : "";
  keep((row) => !chosen || row === chosen);
});
draw();
