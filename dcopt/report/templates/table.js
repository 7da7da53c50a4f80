// Sorts and searches the table of orders. All rows are kept, but only some are on the page, so that it stays quick.
const PAGE = 50;
const [table, spare, search, count, more, controls] =
  ["orders", "spare", "search", "count", "more", "controls"].map((id) => document.getElementById(id));
const body = table.tBodies[0];
const headers = [...table.tHead.rows[0].cells];
const isText = headers.map((header) => header.classList.contains("text"));
const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const rows = [...body.rows, ...spare.content.children].map((element) => {
  const cells = [...element.cells].map((cell) => cell.textContent);
  return { element, cells, words: fold(cells.filter((_, at) => isText[at]).join(" ")) };
});
const collator = new Intl.Collator(undefined, { numeric: true, sensitivity: "base" });
let shown = PAGE;

function draw() {
  const words = fold(search.value).split(/\s+/);
  const found = rows.filter((row) => words.every((word) => row.words.includes(word)));
  body.replaceChildren(...found.slice(0, shown).map((row) => row.element));
  const total = `${found.length.toLocaleString("en")} ${found.length === 1 ? "row" : "rows"}`;
  count.textContent = found.length > shown ? `${shown.toLocaleString("en")} of ${total}` : total;
  more.hidden = found.length <= shown;
}

function sortBy(at) {
  const before = headers[at].getAttribute("aria-sort");
  const rising = before ? before === "descending" : isText[at];
  headers.forEach((header) => header.removeAttribute("aria-sort"));
  headers[at].setAttribute("aria-sort", rising ? "ascending" : "descending");
  for (const row of rows) {
    row.key = isText[at] ? row.cells[at] : parseFloat(row.cells[at].replaceAll(",", ""));
    row.blank = row.key === "" || Number.isNaN(row.key);
  }
  const compare = isText[at] ? collator.compare : (a, b) => a - b;
  rows.sort((a, b) => (a.blank || b.blank ? a.blank - b.blank : (rising ? 1 : -1) * compare(a.key, b.key)));
  shown = PAGE;
  draw();
}

headers.forEach((header, at) => {
  const button = document.createElement("button");
  button.append(...header.childNodes);
  header.append(button);
  header.addEventListener("click", () => sortBy(at));
});
search.addEventListener("input", () => { shown = PAGE; draw(); });
more.addEventListener("click", () => { shown += 4 * PAGE; draw(); });
controls.hidden = false;
draw();
