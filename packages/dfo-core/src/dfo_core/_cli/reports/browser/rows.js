// The data of `page_data.py`: a run's evaluations, or a fit's readings.

const [FAILED, UNCHECKED, INFEASIBLE, FEASIBLE, FRONT] = [0, 1, 2, 3, 4];
const STATES = ["failed", "unchecked", "infeasible", "feasible", "front"];
const ALL_STATES = [...STATES.keys()];

/** At most `most` letters, from both ends, where names tend to differ. */
function shortened(name, most) {
  return name.length <= most ? name : `${name.slice(0, most / 2 - 1)}…${name.slice(-most / 2)}`;
}

function unpacked(text, Kind) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

function spell(value, digits = 7) {
  if (Number.isNaN(value)) return "";
  const near = Number(value.toPrecision(digits));
  const size = Math.abs(near);
  const isPlain = size === 0 || (size >= 1e-4 && size < 10 ** Math.max(digits, 6));
  return isPlain ? String(near) : near.toExponential().replace("e+", "e");
}

class Column {
  lower = -Infinity;
  upper = Infinity;
  options = [];

  constructor(given) {
    Object.assign(this, given, { values: unpacked(given.values, Float64Array) });
  }

  text(row, digits) {
    const value = this.values[row];
    return this.options[value] ?? spell(value, this.integer ? 15 : digits);
  }

  /** How far the row's value is beyond a limit and its tolerance; or 0. */
  excess(row) {
    const excess = Math.max(this.values[row] - this.upper, this.lower - this.values[row]);
    return excess > (this.tolerance ?? 0) ? excess : 0;
  }

  /** The rows by rising value, and those without one last. */
  get order() {
    if (!this.sorted) {
      const { values } = this;
      const all = new Uint32Array(values.length).map((_, row) => row);
      const known = all.filter((row) => !Number.isNaN(values[row]));
      known.sort((a, b) => values[a] - values[b] || a - b);
      this.sorted = { known, unknown: all.filter((row) => Number.isNaN(values[row])) };
    }
    return this.sorted;
  }
}

/** The first column numbers the rows. `passes` marks those that the filter lets through. */
class Rows {
  constructor(given) {
    Object.assign(this, given);
    this.columns = given.columns.map((column) => new Column(column));
    this.states = unpacked(given.states, Uint8Array);
    this.reasonOf = unpacked(given.reasonOf ?? "", Uint32Array);
    this.count = this.states.length;
    this.passes = new Uint8Array(this.count).fill(1);
    this.isRun = !given.names;
  }

  title(row) {
    return this.isRun ? `Evaluation ${this.columns[0].text(row)}` : this.names[row];
  }

  state(row) {
    return STATES[this.states[row]];
  }

  reason(row) {
    return this.reasons?.[this.reasonOf[row]] ?? "";
  }

  /** Only an infeasible row has any, so that no cell contradicts the run's verdict. */
  excess(row, column) {
    return this.states[row] === INFEASIBLE ? column.excess(row) : 0;
  }
}
