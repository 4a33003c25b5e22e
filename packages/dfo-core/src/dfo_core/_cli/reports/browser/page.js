// Puts the controls, the charts and the table into the page.

function toolbar(view) {
  const { run } = view;
  const has = (state) => run.states.includes(state);
  const groups = [
    ["all", ALL_STATES],
    ...(has(FRONT) ? [["front", [FRONT]]] : []),
    ["feasible", [FEASIBLE, FRONT]],
    ["infeasible", [INFEASIBLE]],
    ["failed", [FAILED]],
  ];
  const show = chooser(
    "Show",
    groups.map(([name]) => name),
    0,
    (k) => view.refilter({ states: groups[k][1] }),
  );
  const goal = run.columns[1];
  const field = html("input", {
    type: "search",
    spellcheck: "false",
    autocapitalize: "off",
    placeholder: `${goal.name} <= ${spell(goal.near[0] / 2 + goal.near[1] / 2, 3)}, or a word or number`,
    input: () => view.refilter({ text: field.value }),
  });
  const count = html("span", { role: "status" });
  const update = () => {
    if (field.value !== view.text) field.value = view.text;
    show.lastChild.selectedIndex = groups.findIndex(
      ([, states]) => `${states}` === `${view.states}`,
    );
    const remark = view.filter.fault || (!view.count && view.filter.hint) || "";
    count.textContent = `${counted(view.count)} of ${counted(run.count)} evaluations. ${remark}`;
  };
  view.on("filter", update);
  update();
  return html(
    "div",
    { class: "card controls toolbar", role: "search" },
    show,
    html("label", { class: "grows" }, "Filter", field),
    button("Clear", () => view.clear()),
    checkbox("Axes cover all points", (showsAll) => view.refilter({ showsAll })),
    count,
  );
}

function legend(run) {
  const signs = ["×", "•", "○", "●", "■"];
  const entry = (kind, sign, text) =>
    html("span", { class: kind }, html("b", { "aria-hidden": "true" }, sign), ` ${text}`);
  const best = { best: "the best point", knee: "the knee", nearest: "nearest to feasible" }[
    run.bestTitle
  ];
  return html(
    "p",
    { class: "legend" },
    STATES.map(
      (name, state) => run.states.includes(state) && entry(name, signs[state], name),
    ).reverse(),
    run.best !== null && entry(run.bestTitle === "nearest" ? "infeasible" : "front", "◯", best),
    html(
      "span",
      {},
      "A solid line is the best so far, and a dashed one a limit. A stroke on an edge is a value beyond it. Click a point for its values, or drag a box to filter and zoom.",
    ),
  );
}

function section(title, charts, kind, ...controls) {
  const figures = html(
    "div",
    { class: `charts ${kind}` },
    charts.map((chart) => chart.element),
  );
  return charts.length > 0 && html("section", {}, html("h2", {}, title), controls, figures);
}

/** A list of all columns, and a box for a logarithmic scale, for one axis of some charts. */
function axisControls(label, run, charts, which) {
  const column = () => run.columns[charts[0][which]];
  const change = (layout) => charts.forEach((chart) => chart.change(layout));
  const setLog = (isLog) => change({ logs: { ...charts[0].logs, [which]: isLog } });
  const log = checkbox("logarithmic", setLog);
  const update = () =>
    Object.assign(log.firstChild, {
      checked: column().log,
      disabled: !(column().all[1] > 0) || column().options.length > 0,
    });
  log.firstChild.setAttribute("aria-label", `${label}: logarithmic`);
  update();
  const choose = (k) => {
    change({ [which]: k, logs: { ...charts[0].logs, [which]: undefined } });
    update();
  };
  return [
    chooser(
      label,
      run.columns.map(({ name }) => name),
      charts[0][which],
      choose,
    ),
    log,
  ];
}

function linkEvaluations(view) {
  for (const span of document.querySelectorAll("span.evaluation")) {
    const row = view.run.columns[0].values.indexOf(Number(span.textContent));
    const select = () => view.select({ rows: view.run, row });
    if (row >= 0)
      span.replaceWith(
        button(span.textContent, select, {
          class: "evaluation",
          "aria-label": `Evaluation ${span.textContent}`,
        }),
      );
  }
}

function build(data) {
  const run = new Rows(data.run);
  const view = new View(run);
  const charts = (name) =>
    (data.charts[name]?.charts ?? []).map((layout) => new Chart(view, run, layout));
  const controls = (...parts) => html("p", { class: "controls" }, parts.flat());
  const many = (title, name) => {
    const [some, { count }] = [charts(name), data.charts[name]];
    const rest = count > some.length && `These are the first ${some.length} of ${counted(count)}.`;
    return (
      some.length > 0 &&
      section(title, some, "", controls(axisControls(`${title} against`, run, some, "x"), rest))
    );
  };
  const fits = data.fits.map(
    (fit) => new Chart(view, new Rows(fit), { x: 0, y: 1, curve: fit.curve }),
  );
  const free = charts("free");
  const leftOut = `The page leaves out ${counted(run.leftOut)} of the earlier evaluations. The CSV has them all.`;
  fill(document.getElementById("explore"), {}, [
    section("Fit", fits, "wide"),
    toolbar(view),
    legend(run),
    run.leftOut > 0 && html("p", {}, leftOut),
    section("Front", charts("front"), "wide tall"),
    section("Along the front", charts("along"), ""),
    section("Progress", charts("progress"), "wide"),
    section(
      "Any against any",
      free,
      "wide tall",
      controls(axisControls("Plot", run, free, "y"), axisControls("Against", run, free, "x")),
    ),
    html("section", {}, html("h2", {}, "Evaluations"), new EvaluationTable(view).element),
    many("Outputs", "outputs"),
    many("Variables", "variables"),
  ]);
  document.querySelector("main").append(tip(view), panel(view));
  linkEvaluations(view);
}

build(JSON.parse(document.getElementById("data").textContent));
