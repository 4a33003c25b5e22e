// One column against another. The dots are on a canvas, between the axes and the rings in SVG.

const [TOP, RIGHT, BOTTOM, LETTER] = [8, 14, 34, 7];
const CROWDED = 1500;
// How far from a point the pointer may be, and how far it must move to draw a box, in pixels.
const [REACH, DRAG] = [24, 6];

class Chart {
  /**
   * `x`, `y` and `curve` are places among the columns. A line of `steps` joins those rows.
   * With `only`, the points of other states are left out. `logs` overrides the columns' scales.
   */
  constructor(view, rows, layout) {
    Object.assign(this, { view, rows, logs: {}, isStale: true, ...layout });
    [this.axes, this.rings] = [svg("svg"), svg("svg")];
    this.canvas = html("canvas");
    this.caption = html("figcaption");
    const layers = html("div", { "aria-hidden": "true" }, this.axes, this.canvas, this.rings);
    this.plot = html("div", { class: "plot", tabindex: 0, role: "application" }, layers);
    this.element = html("figure", { class: "card" }, this.caption, this.plot);
    this.listen();
    this.change({});
  }

  listen() {
    const { view, plot } = this;
    const redraw = () => this.change({});
    if (this.rows.isRun) view.on("filter", redraw);
    view.on("select", () => {
      this.start = this.box = null; // Escape also ends a drag.
      this.drawRings();
    });
    view.on("hover", () => this.drawRings());
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
    addEventListener("beforeprint", () => this.draw());
    new ResizeObserver(redraw).observe(plot);
    // Only charts in sight are drawn, which keeps a page of hundreds quick.
    const sighted = (entries) => {
      this.isInSight = entries.at(-1).isIntersecting;
      if (this.isInSight && this.isStale) this.draw();
    };
    new IntersectionObserver(sighted, { rootMargin: "100px" }).observe(plot);
    fill(plot, {
      pointerdown: (event) => this.press(event),
      pointermove: (event) => this.move(event),
      // A tap that selected any sooner would go on to press the panel that it opens.
      click: (event) => this.release(event),
      pointerleave: () => view.hover(null),
      pointercancel: () => (this.start = this.box = null),
      keydown: (event) => this.key(event),
    });
  }

  change(layout) {
    Object.assign(this, layout, { isStale: true });
    const [across, up] = [this.x, this.y].map((k) => this.rows.columns[k]);
    this.caption.replaceChildren(up.name, " ", html("span", {}, up.note ?? ""));
    this.plot.setAttribute("aria-label", `${up.name} against ${across.name}`);
    this.plot.setAttribute(
      "aria-description",
      "The arrow keys select points. Enter shows the row.",
    );
    if (this.isInSight) this.draw();
  }

  axis(which) {
    const column = this.rows.columns[this[which]];
    const usual = this.view.showsAll ? column.all : column.near;
    const [low, high] = this.view.filter.ranges.get(column) ?? [];
    // Conditions on both sides give the ends. One on a single side only narrows the axis.
    const cut = ([from, to]) => [Math.max(from, low ?? from), Math.min(to, high ?? to)];
    const ends = [[low, high], cut(usual), cut(column.all)].find(([from, to]) => from < to);
    return new Axis(column, ends ?? usual, this.logs[which] ?? column.log);
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.plot;
    this.isStale = false;
    this.up = this.axis("y").span(height - BOTTOM - 8, TOP);
    const ticks = this.up.ticks(Math.max(Math.floor(height / 38), 3));
    const left = 12 + LETTER * Math.max(3, ...ticks.map(([, label]) => label.length));
    this.across = this.axis("x").span(left, width - RIGHT);
    this.axes.replaceChildren(...this.grid(ticks, height), ...this.limits());
    this.place();
    this.drawDots(width, height);
    this.drawRings();
  }

  grid(ticks, height) {
    const { across, up } = this;
    let marks = across.ticks(Math.max(Math.floor((across.to - across.from) / 60), 2));
    const widest = 8 + LETTER * Math.max(...marks.map(([, label]) => label.length));
    const stride = Math.ceil((widest * marks.length) / (across.to - across.from));
    marks = marks.filter((_, k) => k % stride === 0);
    const text = (kind, x, y, label) => svg("text", { class: kind, x, y }, label);
    const lines = ticks.map(([value]) => `M${across.from} ${up.pixel(value)}H${across.to}`);
    const inside = (x, label) => Math.min(x, across.to + RIGHT - (LETTER * label.length) / 2);
    return [
      svg("path", { class: "grid", d: lines.join("") }),
      svg("path", { class: "frame", d: `M${across.from} ${up.to}V${up.from}H${across.to}` }),
      ...ticks.map(([value, label]) => text("y", across.from - 7, up.pixel(value) + 4, label)),
      ...marks.map(([v, label]) => text("x", inside(across.pixel(v), label), height - 17, label)),
      text("x title", (across.from + across.to) / 2, height - 3, across.column.name),
    ];
  }

  /** A dashed line at each limit, and a shade beyond it. */
  *limits() {
    for (const [axis, other] of [
      [this.up, this.across],
      [this.across, this.up],
    ]) {
      const { lower, upper, level } = axis.column;
      const at = (a, b) => (axis === this.up ? `${b} ${a}` : `${a} ${b}`);
      const line = (pixel) => `M${at(pixel, other.from)}L${at(pixel, other.to)}`;
      for (const [limit, edge] of [[lower, axis.from], [upper, axis.to], [level ?? NaN]]) {
        if (!Number.isFinite(limit)) continue;
        const pixel = axis.pixel(limit);
        if (edge !== undefined && lower < upper) {
          const d = `${line(pixel)}L${at(edge, other.to)}L${at(edge, other.from)}z`;
          yield svg("path", { class: "outside", d });
        }
        if (axis.holds(limit)) yield svg("path", { class: "limit", d: line(pixel) });
      }
    }
  }

  /** Each row's pixels, NaN if it is not drawn. A failure without a value lies below the axis. */
  place() {
    const { across, up, rows } = this;
    const [xs, ys] = [across.column.values, up.column.values];
    this.xs = new Float32Array(rows.count);
    this.ys = new Float32Array(rows.count);
    this.isBeyond = new Uint8Array(rows.count);
    for (let row = 0; row < rows.count; row++) {
      const [x, y, state] = [across.share(xs[row]), up.share(ys[row]), rows.states[row]];
      const isLost = state === FAILED && Number.isNaN(y);
      const isBeyond = x < 0 || x > 1 || y < 0 || y > 1;
      const isLeftOut = (this.only ?? state) !== state || (isBeyond && !rows.passes[row]);
      this.isBeyond[row] = isBeyond;
      this.xs[row] = isLeftOut ? NaN : across.from + clamp(x, 0, 1) * (across.to - across.from);
      this.ys[row] = isLost ? up.from + 7 : up.from + clamp(y, 0, 1) * (up.to - up.from);
    }
  }

  drawDots(width, height) {
    const { canvas, rows, xs, ys, isBeyond } = this;
    const [ratio, style] = [devicePixelRatio, getComputedStyle(canvas)];
    [canvas.width, canvas.height] = [width * ratio, height * ratio];
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    // Later layers cover earlier ones, so each pixel needs only the mark of its last.
    const layers = new Uint8Array((width + 1) * (height + 1));
    let count = 0;
    for (let row = 0; row < rows.count; row++) {
      if (Number.isNaN(xs[row] + ys[row])) continue;
      const cell = Math.round(ys[row]) * (width + 1) + Math.round(xs[row]);
      count += !layers[cell];
      const layer = rows.passes[row] ? 3 + 2 * rows.states[row] - isBeyond[row] : 1;
      layers[cell] = Math.max(layers[cell], layer);
    }
    const cells = Array.from({ length: 2 * STATES.length + 2 }, () => []);
    layers.forEach((layer, cell) => layer && cells[layer].push(cell));
    cells.forEach((some, layer) => {
      const state = STATES[(layer - 2) >> 1] ?? "hidden";
      pen.fillStyle = pen.strokeStyle = style.getPropertyValue(`--${state}`);
      const isFew = count <= CROWDED || (state === "front" && some.length <= CROWDED);
      const mark = layer % 2 ? MARKS[isFew ? state : "crowded"] : MARKS.beyond;
      for (const cell of some) mark(pen, cell % (width + 1), Math.floor(cell / (width + 1)));
    });
    this.line = this.trace();
  }

  trace() {
    const { across, up, rows, steps = [] } = this;
    if (this.curve) {
      const fitted = [...rows.columns[this.curve].values];
      const places = fitted.map((value, row) => `${this.xs[row]} ${up.pixel(value)}`);
      const areApart = across.column.options.length || rows.count === 1;
      return areApart ? places.map((one) => `M${one}m-9 0h18`).join("") : `M${places.join("L")}`;
    }
    const corner = (row) =>
      [across, up].map((axis) => axis.pixel(axis.column.values[row]).toFixed(1));
    const corners = [...new Set(steps.map((row) => `H${corner(row).join("V")}`))];
    const end = across.pixel(across.column.values.at(-1));
    return steps.length ? `M${corner(steps[0]).join(" ")}${corners.join("")}H${end}` : "";
  }

  drawRings() {
    if (this.isStale) return;
    const { view, rows, box } = this;
    const ring = (kind, point, r) => {
      const [cx, cy] = point?.rows === rows ? [this.xs[point.row], this.ys[point.row]] : [];
      return Number.isFinite(cx + cy) ? [svg("circle", { class: kind, cx, cy, r })] : [];
    };
    const isNearest = rows.bestTitle === "nearest";
    this.rings.replaceChildren(
      svg("path", { class: isNearest ? "trace nearest" : "trace", d: this.line }),
      ...ring(isNearest ? "best nearest" : "best", { rows, row: rows.best }, 6),
      ...ring("hovered", view.hovered, 7),
      ...ring("selected", view.selected, 9),
      ...(box
        ? [svg("path", { class: "box", d: `M${box[0]} ${box[1]}H${box[2]}V${box[3]}H${box[0]}z` })]
        : []),
    );
  }

  pointer(event) {
    const { left, top } = this.plot.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  /** Among points at one spot, the best wins, since its ring is what the reader aims at. */
  nearest(event) {
    if (this.isStale) this.draw();
    const { xs, ys, rows } = this;
    const [x, y] = this.pointer(event);
    let [found, least] = [null, REACH];
    for (let row = 0; row < rows.count; row++) {
      const distance = Math.sqrt((xs[row] - x) ** 2 + (ys[row] - y) ** 2) - 2 * (row === rows.best);
      if (distance < least && rows.passes[row]) [found, least] = [row, distance];
    }
    return found === null ? null : { rows, row: found };
  }

  press(event) {
    // A finger that moves scrolls the page.
    if (event.pointerType !== "mouse" || event.button || !this.rows.isRun) return;
    this.start = this.pointer(event);
    this.plot.setPointerCapture(event.pointerId);
  }

  move(event) {
    if (event.pointerType === "touch") return;
    const [start, here] = [this.start, this.pointer(event)];
    const isBox = start && here.every((pixel, k) => Math.abs(pixel - start[k]) > DRAG);
    this.box = isBox ? [...start, ...here] : null;
    this.view.hover(isBox ? null : this.nearest(event), event);
  }

  release(event) {
    const { box, across, up, view } = this;
    this.start = this.box = null;

    if (!box) return view.select(this.nearest(event));
    const ends = (axis, k) => [box[k], box[k + 2]].map((p) => axis.value(p)).sort((a, b) => a - b);
    view.narrow(
      new Map([
        [across.column, ends(across, 0)],
        [up.column, ends(up, 1)],
      ]),
    );
  }

  /** Left and right go along the points by `x`, up and down by `y`. */
  key(event) {
    const { view, rows } = this;
    const moves = {
      ArrowRight: 1,
      ArrowLeft: -1,
      ArrowUp: 1,
      ArrowDown: -1,
      Home: -Infinity,
      End: Infinity,
    };
    if (event.key === "Enter") view.reveal();
    if (!(event.key in moves) || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    if (this.isStale) this.draw();
    const { column } = /Up|Down/.test(event.key) ? this.up : this.across;
    const isDrawn = (row) => rows.passes[row] && !Number.isNaN(this.xs[row] + this.ys[row]);
    const order = column.order.known.filter(isDrawn);
    const at = view.selected?.rows === rows ? order.indexOf(view.selected.row) : -1;
    const move = moves[event.key];
    const next = at < 0 && Number.isFinite(move) ? order.indexOf(rows.best) : at + move;
    if (order.length) view.select({ rows, row: order[clamp(next, 0, order.length - 1)] });
  }
}
