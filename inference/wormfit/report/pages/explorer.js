// Sorts, searches and pages a batch's sites. Users' text reaches the page through textContent alone.
const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const collator = new Intl.Collator(undefined, { numeric: true });

function explore(root) {
  const parts = ["input", "[role=status]", ".earlier", ".later", "table", ".map", "script"];
  const [search, shown, earlier, later, table, map, source] = parts.map((part) => root.querySelector(part));
  const data = JSON.parse(source.textContent);
  const details = root.querySelector(".chosen");
  const rows = data.cells.map((cells, n) => ({ cells, n, keys: data.keys[n], text: plain(`${cells[0]} ${cells.at(-1)}`) }));
  for (const dot of map?.querySelectorAll("circle") ?? []) rows[dot.dataset.row].dot = dot;
  let order = [...rows];
  let first = 0;
  let chosen = null;

  function fill(some) {
    table.tBodies[0].replaceChildren();
    for (const row of some) {
      const line = table.tBodies[0].insertRow();
      row.cells.forEach((text, column) => {
        const cell = line.insertCell();
        cell.dataset.heading = data.headings[column];
        cell.className = data.classes[row.n][column];
        const anchor = column === row.cells.length - 1 && data.links[row.n];
        const holder = anchor ? Object.assign(cell.appendChild(document.createElement("a")), { href: `#${anchor}` }) : cell;
        holder.textContent = text;
      });
      if (!row.dot) continue;
      line.tabIndex = 0;
      line.onpointerenter = line.onfocus = () => map.appendChild(row.dot).classList.add("marked");
      line.onpointerleave = line.onblur = () => row.dot.classList.remove("marked");
    }
  }

  function draw() {
    const found = order.filter((row) => !row.isHidden);
    const page = found.slice(first, first + data.page);
    fill(page);
    shown.textContent = found.length
      ? `Rows ${first + 1} to ${first + page.length} of ${found.length.toLocaleString("en")}`
      : `No ${data.noun} matches.`;
    earlier.disabled = first === 0;
    later.disabled = first + data.page >= found.length;
  }

  function describe(row) {
    return row.cells.map((text, column) => text && `${data.headings[column]}: ${text}`).filter(Boolean).join(" · ");
  }

  function keep(matches) {
    if (details) details.textContent = "";
    for (const row of rows) {
      row.isHidden = !matches(row);
      row.dot?.classList.toggle("faded", row.isHidden);
    }
    first = 0;
    draw();
  }

  function choose(row) {
    chosen = row;
    search.value = row ? row.cells[0] : "";
    keep((other) => !row || other === row);
    if (!row) return;
    details.textContent = describe(row);
    details.scrollIntoView({ block: "nearest" });
  }

  function applySearch() {
    const wanted = plain(search.value.trim());
    chosen = null;
    keep((row) => row.text.includes(wanted));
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

  search.addEventListener("input", applySearch);
  // On going Back, a browser may restore or clear the search box without any event.
  addEventListener("pageshow", () => chosen?.cells[0] === search.value || applySearch());
  earlier.addEventListener("click", () => turn(-1));
  later.addEventListener("click", () => turn(1));
  for (const heading of table.tHead.rows[0].cells) heading.addEventListener("click", () => sortBy(heading));

  map?.addEventListener("pointerover", ({ target }) => {
    if (!target.dataset.row || target.firstChild) return;
    const title = target.appendChild(document.createElementNS(map.namespaceURI, "title"));
    title.textContent = describe(rows[target.dataset.row]);
  });
  map?.addEventListener("click", ({ target }) => choose(rows[target.dataset.row]));
  map?.addEventListener("keydown", (event) => {
    if (event.key === "Escape") choose(null);
    const step = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 }[event.key];
    if (!step) return;
    event.preventDefault();
    const placed = order.filter((row) => row.dot);
    choose(chosen ? placed.at((placed.indexOf(chosen) + step) % placed.length) : placed[0]);
  });

  addEventListener("beforeprint", () => {
    fill(order);
    shown.textContent = `All ${order.length.toLocaleString("en")} rows`;
  });
  addEventListener("afterprint", draw);
  draw();
}

document.querySelectorAll(".explorer").forEach(explore);
