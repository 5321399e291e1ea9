// Sorting and filtering for cohort.html. A cell sorts by its data-key; cells without one come last.
const body = document.querySelector("tbody");
const rows = [...body.rows];
const headings = [...document.querySelectorAll("th[data-sort]")];
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const compare = heading.dataset.sort === "text" ? collator.compare : (a, b) => a - b;
  const keyed = rows.map((row) => [row.cells[heading.cellIndex].dataset.key, row]);
  keyed.sort(([a], [b]) => {
    if (a === undefined || b === undefined) return (a === undefined) - (b === undefined);
    return sign * compare(a, b);
  });
  body.replaceChildren(...keyed.map(([, row]) => row));
  for (const other of headings) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

function filterBy(text) {
  const wanted = text.toLowerCase();
  for (const row of rows) row.hidden = !row.textContent.toLowerCase().includes(wanted);
  const count = rows.filter((row) => !row.hidden).length;
  document.querySelector("output").textContent = text ? `${count} of ${rows.length}` : "";
}

for (const heading of headings) heading.addEventListener("click", () => sortBy(heading));
document.querySelector("input").addEventListener("input", (event) => filterBy(event.target.value));
