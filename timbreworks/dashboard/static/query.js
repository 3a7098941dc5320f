// Filtering, sorting and grouping runs, which are their places in the table. runs/query.py is the reference.
"use strict";
class RunTable {
  static #NUMBER = /^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$/;
  static #TERM = /\s*(?:([^\s<>=!~"'][^\s<>=!~"]*)\s*(<=|>=|!=|==|=|<|>|~)\s*("[^"]*"|'[^']*'|[^\s<>=!~"]\S*?)|("[^"]*"|'[^']*'|[^\s<>=!~"'][^\s<>=!~"]*)),?(?=\s|$)/y;
  static #ORDERINGS = { "<": (a, b) => a < b, "<=": (a, b) => a <= b, ">": (a, b) => a > b, ">=": (a, b) => a >= b };
  #columns;

  constructor({ count, columns }) {
    this.count = count;
    this.#columns = new Map(columns);
  }

  has = (name) => this.#columns.has(name);
  role = (name) => this.#columns.get(name).role;
  names = (role) => [...this.#columns.keys()].filter((name) => this.role(name) === role);

  cells(name) {
    const column = this.#columns.get(name);
    if (!column.cells) {
      column.cells = Array(this.count);
      column.repeats.reduce((at, repeats, place) => (column.cells.fill(column.values[place], at, at + repeats), at + repeats), 0);
    }
    return column.cells;
  }

  // How many values the runs have in a column: none, 1, or 2 for any more.
  variety(name, runs) {
    const cells = this.cells(name);
    const first = runs.find((run) => cells[run] !== null);
    return first === undefined ? 0 : 1 + runs.some((run) => cells[run] !== null && cells[run] !== cells[first]);
  }

  // The terms of a filter. It throws a SyntaxError that is fit to be shown.
  parse(filter) {
    const [text, terms, pattern] = [filter.trim(), [], RunTable.#TERM];
    for (let at = 0; at < text.length; at = pattern.lastIndex) {
      pattern.lastIndex = at;
      const [found, column, comparison, operand, word] = pattern.exec(text) ?? [];
      if (!found) throw new SyntaxError(`The filter is incomplete at '${text.slice(at).trim()}'. Write as in optim.lr < 0.001.`);
      if (word?.toLowerCase() === "or") throw new SyntaxError("The filter has no 'or'. Give a column several values, as in kind = timbre|sweep.");
      if (word?.toLowerCase() !== "and") terms.push(word ? this.#term("run", "~", word) : this.#term(column, comparison, operand));
    }
    return terms;
  }

  #term(column, comparison, operand) {
    if (!this.has(column) || column.startsWith("#")) {
      const close = [...this.#columns.keys()].sort().find((name) => name.includes(column) && !name.startsWith("#"));
      const hint = close ? `Did you mean '${close}'?` : "To look for it in the runs' names, put it in quotes.";
      throw new SyntaxError(`No run has a setting or metric '${column}'. ${hint}`);
    }
    const texts = /^("[^"]*"|'[^']*')$/.test(operand) ? [operand.slice(1, -1).toLowerCase()] : operand.toLowerCase().split("|");
    const isNumber = (text) => RunTable.#NUMBER.test(text) && (/[.e]/.test(text) ? Number.isFinite(+text) : Number.isSafeInteger(+text));
    const numbers = texts.filter(isNumber).map(Number);
    const ordering = RunTable.#ORDERINGS[comparison];
    if (ordering && (texts.length > 1 || !(numbers.length || column === "updated"))) {
      throw new SyntaxError(`${column} ${comparison} ${operand}: that takes one number. For text, use =, != or ~.`);
    }
    const cells = this.cells(column);
    const holds = (run) => {
      const value = cells[run];
      const text = typeof value === "string" ? value.toLowerCase() : null;
      if (value === null) return false;
      if (comparison === "~") return text !== null && texts.some((part) => text.includes(part));
      if (!ordering) return (text === null ? numbers.includes(value) : texts.includes(text)) !== (comparison === "!=");
      return column === "updated" ? ordering(text.slice(0, texts[0].length), texts[0]) : text === null && ordering(value, numbers[0]);
    };
    return { column, holds };
  }

  matching(terms) {
    return [...Array(this.count).keys()].filter((run) => terms.every(({ holds }) => holds(run)));
  }

  // Numbers, text and then blanks, either way. A loss is never ranked against an accuracy.
  static sorted(items, isDescending, valueOf, metricOf, nameOf) {
    const natural = (text) => text.toLowerCase().replace(/(?<![.0-9])[0-9]+/g, (digits) => digits.padStart(20, "0"));
    const compare = (a, b) => (a > b) - (a < b);
    const keyed = items.map((item) => {
      const value = valueOf(item);
      const rank = value === null ? 2 : +(typeof value === "string");
      return { item, rank, value: rank === 1 ? natural(value) : value, metric: metricOf(item) ?? "" };
    });
    const name = (row) => (row.name ??= natural(nameOf(row.item)));
    const sign = isDescending ? -1 : 1;
    keyed.sort((a, b) => a.rank - b.rank || compare(a.metric, b.metric) || sign * compare(a.value, b.value) || compare(name(a), name(b)));
    return keyed.map(({ item }) => item);
  }

  sorted(runs, column, isDescending) {
    const [values, metrics, names] = [column, "metric", "run"].map((name) => this.cells(name));
    const metricOf = (run) => (column === "headline" ? metrics[run] : "");
    return RunTable.sorted(runs, isDescending, (run) => values[run], metricOf, (run) => names[run]);
  }

  // Lists of the runs that agree in the columns. Those of another kind or headline are never averaged together.
  groups(runs, columns) {
    const keys = [...columns, "kind", "metric"].map((name) => this.cells(name));
    return [...Map.groupBy(runs, (run) => JSON.stringify(keys.map((cells) => cells[run]))).values()];
  }

  // The mean and the sample's standard deviation, over the runs that have a number.
  spread(runs, column) {
    const cells = this.cells(column);
    const values = runs.map((run) => cells[run]).filter((value) => typeof value === "number");
    const total = (terms) => terms.reduce((sum, term) => sum + term, 0);
    const mean = values.length ? total(values) / values.length : null;
    const deviation = values.length > 1 ? Math.sqrt(total(values.map((value) => (value - mean) ** 2)) / (values.length - 1)) : null;
    return { mean, deviation };
  }
}
