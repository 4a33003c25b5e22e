// Reads the text of the filter: conditions such as `mass < 3`, and words or numbers to search for.

const COMPARISONS = {
  "<=": (a, b) => a <= b,
  ">=": (a, b) => a >= b,
  "!=": (a, b) => a < b || a > b,
  "<": (a, b) => a < b,
  ">": (a, b) => a > b,
};

/**
 * A row must pass all `tests`. `ranges` has the ends that conditions give to a column's axis,
 * `fault` says what could not be read, and `hint` may explain why no row passes.
 */
function readFilter(text, rows) {
  const filter = { tests: [], ranges: new Map(), terms: [], fault: "" };
  const columns = rows.columns.toSorted((a, b) => b.name.length - a.name.length);
  for (let rest = text; (rest = rest.replace(/^[\s,]+/, ""));) {
    const after = (column) =>
      /^\s*(<=|>=|!=|==?|<|>)\s*([^\s,]*)/.exec(rest.slice(column.name.length));
    const column = columns.find((one) => rest.startsWith(one.name) && after(one));
    const found = column ? after(column) : /^[^\s,]+/.exec(rest);
    const length = (column?.name.length ?? 0) + found[0].length;
    filter.terms.push({ column, text: rest.slice(0, length) });
    rest = rest.slice(length);
    if (column) addCondition(filter, column, found[1], found[2]);
    else filter.tests.push(searchFor(found[0], rows));
  }
  if (filter.terms.some((term) => !term.column && /[<>=]/.test(term.text))) {
    filter.hint = "A condition begins with the name of a column.";
  }
  return filter;
}

function addCondition(filter, column, sign, word) {
  const { values } = column;
  const option = column.options.indexOf(word);
  const number = option >= 0 ? option : word ? Number(word) : NaN;
  if (Number.isNaN(number)) {
    const wanted = column.options.length ? `one of ${column.options.join(", ")}` : "a number";
    filter.fault = `“${column.name} ${sign}” needs ${wanted}.`;
  } else if (sign[0] === "=") {
    const isSame = option >= 0 ? (value) => value === number : sameDigits(word);
    filter.tests.push((row) => isSame(values[row]));
  } else {
    const compare = COMPARISONS[sign];
    filter.tests.push((row) => compare(values[row], number));
    if (sign !== "!=" && Number.isFinite(number)) {
      const range = filter.ranges.get(column) ?? [];
      range[sign[0] === "<" ? 1 : 0] = number;
      filter.ranges.set(column, range);
    }
  }
}

/** A whole number matches itself, and any other the values that round to its digits. */
function sameDigits(word) {
  const [, decimals = "", power = "0"] = /(?:\.(\d*))?(?:e([-+]?\d+))?$/i.exec(word);
  const number = Number(word);
  const play = /[.e]/i.test(word) ? 10 ** (Number(power) - decimals.length) / 2 : 0;
  return (value) => Math.abs(value - number) <= play;
}

/** A word is sought in the states, the options and the failures, and a number in all columns. */
function searchFor(word, rows) {
  const small = word.toLowerCase();
  const inReason = rows.reasons.map((text) => text.toLowerCase().includes(small));
  const inState = STATES.map((state) => state.startsWith(small));
  inState[FRONT] ||= inState[FEASIBLE];
  const isSame = Number.isFinite(Number(word)) && sameDigits(word);
  const tests = rows.columns.flatMap(({ values, options }) => {
    const matches = options.map((option) => option.toLowerCase().includes(small));
    if (options.length) return [(row) => matches[values[row]]];
    return isSame ? [(row) => isSame(values[row])] : [];
  });
  return (row) =>
    inState[rows.states[row]] || inReason[rows.reasonOf[row]] || tests.some((test) => test(row));
}
