// Maps a column's values to pixels, and finds round numbers for the ticks.

const MARGIN = 0.05;
const HUGE = 1e300;

class Axis {
  /** `ends` are values. A logarithmic axis begins at the least positive one, if need be. */
  constructor(column, ends, isLog) {
    this.column = column;
    let [low, high] = ends.map((end) => clamp(end, -HUGE, HUGE));
    this.isLog = isLog && high > 0;
    if (this.isLog && !(low > 0)) {
      low = column.values.reduce((least, v) => (v > 0 && v < least ? v : least), high);
    }
    if (this.isLog) [low, high] = [Math.log10(low), Math.log10(high)];
    const size = Math.max(Math.abs(low), Math.abs(high));
    const margin = high > low ? Math.max(MARGIN * (high - low), 1e-14 * size) : 0.1 * size;
    const room = margin > 1 / HUGE ? margin : 1;
    [this.low, this.high] = [low - room, high + room];
  }

  /** Lay it between two pixels. */
  span(from, to) {
    Object.assign(this, { from, to });
    return this;
  }

  /** From 0 to 1 within the axis. A value that a logarithm cannot show lies below it. */
  share(value) {
    const place = !this.isLog ? value : value <= 0 ? -Infinity : Math.log10(value);
    return (place - this.low) / (this.high - this.low);
  }

  /** A value beyond the axis is put on its end. */
  pixel(value) {
    return this.from + clamp(this.share(value), 0, 1) * (this.to - this.from);
  }

  /** An edge stands for all values beyond it. */
  value(pixel) {
    const share = (pixel - this.from) / (this.to - this.from);
    if (share <= 0 || share >= 1) return share <= 0 ? -Infinity : Infinity;
    const place = this.low + share * (this.high - this.low);
    return this.isLog ? 10 ** place : place;
  }

  holds(value) {
    const share = this.share(value);
    return share >= 0 && share <= 1;
  }

  /** At most `most` pairs of a value and its label. */
  ticks(most) {
    const { options, integer } = this.column;
    const [low, high] = [this.low, this.high].map((end) => (this.isLog ? 10 ** end : end));
    const isWide = this.isLog && this.high - this.low >= 1;
    const values = (
      isWide ? powers(this.low, this.high, most) : roundNumbers(low, high, most, integer ? 1 : 0)
    ).filter((value) => this.holds(value));
    if (options.length) {
      const named = options.map((name, k) => [k, shortened(name, 12)]);
      return named.filter(
        ([k]) => this.holds(k) && k % Math.ceil(options.length / (2 * most)) === 0,
      );
    }
    let labels = [];
    for (let digits = 6; digits <= 17 && new Set(labels).size < values.length; digits++) {
      labels = values.map((value) => spell(value, digits));
    }
    return values.map((value, k) => [value, labels[k]]);
  }
}

function roundNumbers(low, high, most, least) {
  const unit = 10 ** Math.floor(Math.log10((high - low) / most));
  const steps = [1, 2, 5, 10].map((factor) => factor * unit);
  const step = Math.max(steps.find((one) => (high - low) / one <= most) ?? 10 * unit, least);
  const first = Math.ceil(low / step);
  return Array.from({ length: most + 1 }, (_, k) => (first + k) * step);
}

function powers(low, high, most) {
  const stride = Math.ceil((high - low) / most);
  const factors = 2 * (high - low) <= most ? [1, 3] : [1];
  const first = Math.floor(low / stride);
  const exponents = Array.from({ length: most + 2 }, (_, k) => (first + k) * stride);
  return exponents.flatMap((power) => factors.map((factor) => Number(`${factor}e${power}`)));
}
