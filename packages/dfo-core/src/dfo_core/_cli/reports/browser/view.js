// What the reader has chosen, which all charts and the table share.

/** Its events are "filter", "select", "hover" and "reveal". A point is `{ rows, row }`. */
class View extends EventTarget {
  text = "";
  states = ALL_STATES;
  showsAll = false;
  selected = null;
  hovered = null;

  constructor(run) {
    super();
    this.run = run;
    this.refilter({});
  }

  on(name, listener) {
    this.addEventListener(name, listener);
  }

  /** Take a new `text`, other `states` to show, or whether the axes show all points. */
  refilter(changes) {
    Object.assign(this, changes);
    const { passes, states } = this.run;
    const { tests } = (this.filter = readFilter(this.text, this.run));
    const isShown = STATES.map((_, state) => this.states.includes(state));
    this.count = 0;
    for (let row = 0; row < passes.length; row++) {
      passes[row] = isShown[states[row]] && tests.every((test) => test(row));
      this.count += passes[row];
    }
    this.dispatchEvent(new Event("filter"));
  }

  /** Put conditions for these ranges, by column, in place of the earlier ones on those columns. */
  narrow(ranges) {
    const terms = this.filter.terms.filter(({ column }) => !ranges.has(column));
    const conditions = [...ranges].flatMap(([column, [low, high]]) => {
      const ends = column.integer ? [Math.ceil(low), Math.floor(high)] : [low, high];
      const width = Math.min(high - low, column.near[1] - column.near[0]);
      const digits = (end) => clamp(3 + Math.ceil(Math.log10(Math.abs(end) / width)) || 3, 3, 17);
      const word = (end) => column.options[end] ?? spell(end, column.integer ? 15 : digits(end));
      const condition = (end, k) => `${column.name} ${k ? "<=" : ">="} ${word(end)}`;
      return ends.flatMap((end, k) => (Number.isFinite(end) ? [condition(end, k)] : []));
    });
    this.refilter({ text: [...terms.map(({ text }) => text), ...conditions].join(", ") });
  }

  clear() {
    this.refilter({ text: "", states: ALL_STATES });
  }

  select(point) {
    this.selected = point;
    this.dispatchEvent(new Event("select"));
  }

  /** `event` is the pointer's, if the values are to appear beside it. */
  hover(point, event) {
    this.hovered = point && { ...point, event };
    this.dispatchEvent(new Event("hover"));
  }

  /** Bring the selected evaluation's row into sight, whatever the filter was. */
  reveal() {
    if (this.selected?.rows !== this.run) return;
    if (!this.run.passes[this.selected.row]) this.clear();
    this.dispatchEvent(new Event("reveal"));
  }
}
