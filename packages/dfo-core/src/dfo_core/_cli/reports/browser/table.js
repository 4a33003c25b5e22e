// The evaluations as a table that can be sorted. Only the rows in sight exist as elements.

// In pixels; the first is also in `page.css`.
const [ROW_HEIGHT, SPARE_ROWS] = [28, 6];

const LONGEST_TITLE = 30;

class EvaluationTable {
  isFalling = false;

  constructor(view) {
    const { run } = view;
    Object.assign(this, { view, run, sortedBy: run.columns[0] });
    const header = (column, kind) =>
      html(
        "th",
        { scope: "col", class: kind },
        button(kind ? "#" : shortened(column.name, LONGEST_TITLE), () => this.sort(column), {
          title: `${column.name} ${column.note ?? ""}`,
          "aria-label": column.name,
        }),
      );
    const byState = new Column({ name: "state", values: "" });
    byState.values = run.states.map((state) => FRONT - state);
    this.others = run.columns.slice(1);
    this.headers = new Map([
      [run.columns[0], header(run.columns[0], "number")],
      [
        byState,
        html(
          "th",
          { scope: "col", class: "state" },
          button("state", () => this.sort(byState)),
        ),
      ],
      ...this.others.map((column) => [column, header(column)]),
    ]);
    this.hasFailures = run.reasons.length > 1;
    const letters = (column) =>
      Math.max(column.name.length + 3, ...column.options.map((o) => o.length + 2));
    const widths = [
      run.columns[0].text(run.count - 1).length + 4,
      12,
      ...this.others.map((column) => clamp(letters(column), 14, LONGEST_TITLE + 3)),
      ...(this.hasFailures ? [50] : []),
    ];
    this.body = html("tbody", {
      click: (event) => view.select(this.pointAt(event)),
      pointerover: (event) => view.hover(this.pointAt(event)),
      pointerleave: () => view.hover(null),
    });
    this.table = html(
      "table",
      {
        style: `--number: ${widths[0]}ch; width: ${widths.reduce((a, b) => a + b)}ch`,
      },
      html(
        "colgroup",
        {},
        widths.map((width) => html("col", { style: `width: ${width}ch` })),
      ),
      html(
        "thead",
        {},
        html(
          "tr",
          { "aria-rowindex": 1 },
          [...this.headers.values()],
          this.hasFailures && html("th", { scope: "col", class: "reason" }, "failure"),
        ),
      ),
      this.body,
    );
    this.element = html(
      "div",
      {
        class: "card evaluations",
        tabindex: 0,
        role: "region",
        "aria-label": "Table of evaluations",
        scroll: () => this.draw(),
        keydown: (event) => this.key(event),
      },
      this.table,
    );
    view.on("filter", () => this.arrange());
    view.on("select", () => this.follow());
    view.on("reveal", () => this.reveal());
    new ResizeObserver(() => this.draw()).observe(this.element);
    this.arrange();
  }

  /** A goal comes with its best values first. A second click turns the order round. */
  sort(column) {
    this.isFalling = column === this.sortedBy ? !this.isFalling : /^maximize/.test(column.note);
    this.sortedBy = column;
    this.arrange();
  }

  arrange() {
    const passing = (rows) => rows.filter((row) => this.run.passes[row]);
    const { known, unknown } = this.sortedBy.order;
    const first = this.isFalling ? passing(known).reverse() : passing(known);
    this.order = new Uint32Array(this.view.count);
    this.order.set(first);
    this.order.set(passing(unknown), first.length);
    for (const [column, cell] of this.headers) {
      if (column !== this.sortedBy) cell.removeAttribute("aria-sort");
      else cell.setAttribute("aria-sort", this.isFalling ? "descending" : "ascending");
    }
    this.table.setAttribute("aria-rowcount", this.order.length + 1);
    this.element.scrollTop = 0;
    this.draw();
  }

  draw() {
    const { order, element } = this;
    const first = Math.max(Math.floor(element.scrollTop / ROW_HEIGHT) - SPARE_ROWS, 0);
    const end = Math.min(
      first + Math.ceil(innerHeight / ROW_HEIGHT) + 2 * SPARE_ROWS,
      order.length,
    );
    const gap = (count) =>
      html("tr", { "aria-hidden": "true", style: `height: ${count * ROW_HEIGHT}px` });
    const lines = [...order.subarray(first, end)].map((row, k) => this.line(row, first + k));
    this.body.replaceChildren(gap(first), ...lines, gap(order.length - end));
  }

  line(row, place) {
    const { run } = this;
    const isSelected = this.view.selected?.rows === run && this.view.selected.row === row;
    const cell = (column) =>
      html("td", { class: run.excess(row, column) ? "missed" : null }, column.text(row));
    return html(
      "tr",
      {
        class: run.state(row),
        "data-row": row,
        "aria-rowindex": place + 2,
        "aria-current": isSelected && "true",
      },
      html("th", { scope: "row", class: "number" }, run.columns[0].text(row)),
      html("td", { class: "state" }, row === run.best ? `★ ${run.bestTitle}` : run.state(row)),
      this.others.map(cell),
      this.hasFailures && html("td", { class: "reason" }, run.reason(row).slice(0, 200)),
    );
  }

  pointAt(event) {
    const line = event.target.closest("[data-row]");
    return line && { rows: this.run, row: Number(line.dataset.row) };
  }

  get selectedPlace() {
    const { selected } = this.view;
    return selected?.rows === this.run ? this.order.indexOf(selected.row) : -1;
  }

  /** Scroll the table, but not the page, until the selected row is in it. */
  follow() {
    const { element } = this;
    const top = this.selectedPlace * ROW_HEIGHT;
    const room = element.clientHeight - this.table.tHead.offsetHeight - ROW_HEIGHT;
    const distance = Math.max(element.scrollTop - top, top - element.scrollTop - room);
    if (top >= 0 && distance > 0) {
      const isNext = distance <= ROW_HEIGHT;
      element.scrollTop = isNext ? clamp(element.scrollTop, top - room, top) : top - 2 * ROW_HEIGHT;
    }
    this.draw();
  }

  reveal() {
    this.element.scrollTop = (this.selectedPlace - 2) * ROW_HEIGHT;
    this.draw();
    this.element.scrollIntoView({ block: "start" });
    this.element.focus({ preventScroll: true });
  }

  key(event) {
    const { order, run, element } = this;
    const page = Math.floor(element.clientHeight / ROW_HEIGHT) - 2;
    const moves = {
      ArrowDown: 1,
      ArrowUp: -1,
      PageDown: page,
      PageUp: -page,
      Home: -Infinity,
      End: Infinity,
    };
    if (!(event.key in moves) || event.target !== element || !order.length) return;
    event.preventDefault();
    const place = clamp(this.selectedPlace + moves[event.key], 0, order.length - 1);
    this.view.select({ rows: run, row: order[place] });
  }
}
