// The values of one point: beside the pointer, and in a panel for the point that is selected.

const MOST_IN_A_TIP = 16;

function describe({ rows, row }, most = Infinity) {
  const columns = rows.columns.slice(1).filter((column) => column.text(row));
  const line = (column) => {
    const excess = rows.excess(row, column);
    const missed = excess > 0 && html("small", {}, ` violated by ${spell(excess, 3)}`);
    return [
      html("dt", {}, column.name),
      html("dd", { class: missed && "missed" }, column.text(row, 10), missed),
    ];
  };
  const state = rows.state(row) + (row === rows.best ? `, ${rows.bestTitle}` : "");
  const more = columns.length - most;
  return [
    html(
      "p",
      { class: rows.state(row) },
      html("b", {}, rows.title(row)),
      " ",
      rows.isRun && html("span", { class: "state" }, state),
    ),
    html("dl", {}, columns.slice(0, most).flatMap(line)),
    ...(more > 0 ? [html("p", { class: "muted" }, `Click for ${counted(more)} more.`)] : []),
    ...(rows.reason(row) ? [html("pre", {}, rows.reason(row).slice(0, 20 * most))] : []),
  ];
}

function tip(view) {
  const element = html("div", { class: "card tip", role: "tooltip", hidden: "" });
  view.on("hover", () => {
    const event = view.hovered?.event;
    element.hidden = !event;
    if (!event) return;
    element.replaceChildren(...describe(view.hovered, MOST_IN_A_TIP));
    const { offsetWidth: width, offsetHeight: height } = element;
    const [x, y, { clientWidth }] = [event.clientX, event.clientY, document.documentElement];
    const left = x + 16 + width < clientWidth ? x + 16 : Math.max(x - 16 - width, 0);
    element.style.translate = `${left}px ${clamp(y + 12, 0, innerHeight - height)}px`;
  });
  return element;
}

function panel(view) {
  const values = html("div", {
    class: "values",
    tabindex: 0,
    role: "status",
    "aria-label": "Its values",
  });
  const toRow = button("Show its row", () => view.reveal());
  const buttons = html(
    "p",
    { class: "controls" },
    toRow,
    button("Close", () => view.select(null)),
  );
  const element = html(
    "aside",
    { class: "card panel", "aria-label": "Selected point", hidden: "" },
    values,
    buttons,
  );
  view.on("select", () => {
    element.hidden = !view.selected;
    if (!view.selected) return;
    toRow.hidden = !view.selected.rows.isRun;
    values.replaceChildren(...describe(view.selected));
  });
  addEventListener("keydown", (event) => {
    if (event.key !== "Escape") return;
    view.select(null);
    view.hover(null);
  });
  return element;
}
