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
  for (let rest = text; (rest = rest.replace(/^(?:[\s,]|and\s)+/, ""));) {
    const found = columns.map((column) => conditionAt(rest, column)).find(Boolean);
    const term = found ?? { text: /^[^\s,]+/.exec(rest)[0] };
    filter.terms.push(term);
    rest = rest.slice(term.text.length);
    if (found) addCondition(filter, found);
    else filter.tests.push(searchFor(term.text, rows));
  }
  if (filter.terms.some((term) => !term.column && /[<>=]/.test(term.text))) {
    filter.hint = "A condition begins with the name of a column.";
  }
  return filter;
}

/** The condition on the column with which the text begins, if any. An option may have spaces. */
function conditionAt(text, column) {
  if (!text.startsWith(column.name)) return null;
  const found = /^(\s*(<=|>=|!=|==?|<|>)\s*["']?)(.*)/.exec(text.slice(column.name.length));
  if (!found) return null;
  const [, before, sign, after] = found;
  const named = column.options.filter((option) => after.startsWith(option));
  const word = [...named, /^[^\s,"']*/.exec(after)[0]].sort((a, b) => b.length - a.length)[0];
  const quote = /^["']?/.exec(after.slice(word.length))[0];
  return { column, sign, word, text: column.name + before + word + quote };
}

function addCondition(filter, { column, sign, word }) {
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
    inState[rows.states[row]] ||
    (row === rows.best && small === rows.bestTitle) ||
    inReason[rows.reasonOf[row]] ||
    tests.some((test) => test(row));
}
