import { closest, distance } from "fastest-levenshtein";

/** The way from an object's root to one of its fields. */
export type Path = readonly (string | number)[];

/** Something wrong with one field. The message reads on from the field's name. */
export interface FieldError {
  path: Path;
  message: string;
  /** For an unknown field: the words that suggest a known one, as they follow the message. */
  suggestion?: string;
}

export function withPathPrefix(prefix: Path, problems: readonly FieldError[]): FieldError[] {
  return problems.map((problem) => ({ ...problem, path: [...prefix, ...problem.path] }));
}

/** One problem if `wrong`, otherwise none. */
export function problemIf(wrong: boolean, path: Path, message: string): FieldError[] {
  return wrong ? [{ path, message }] : [];
}

/** A problem for each item whose key an earlier item has. */
export function duplicates<T>(
  items: readonly T[] | undefined,
  keyOf: (item: T) => string | undefined,
  pathOf: (index: number) => Path,
  shown: (key: string) => string = (key) => key,
): FieldError[] {
  const seen = new Set<string>();
  return (items ?? []).flatMap((item, index) => {
    const key = keyOf(item);
    if (key === undefined) return [];
    const repeated = seen.has(key);
    seen.add(key);
    return problemIf(repeated, pathOf(index), `"${shown(key)}" is used twice`);
  });
}

/** `spec.tasks[0].env[a.b]`, as Kubernetes writes fields. */
export function formatPath(path: Path): string {
  return path
    .map((step, i) => {
      if (typeof step === "number" || !/^[\w$-]+$/.test(step)) return `[${step}]`;
      return i === 0 ? step : `.${step}`;
    })
    .join("");
}

export function parsePath(text: string): Path {
  return Array.from(
    text.matchAll(/\[(\d+)\]|\[([^\]]*)\]|([^.[]+)/g),
    ([, index, bracketed, bare]) =>
      index === undefined ? (bracketed ?? bare ?? "") : Number(index),
  );
}

export function describeProblem({ path, message }: FieldError): string {
  return path.length === 0 ? message : `${formatPath(path)}: ${message}`;
}

/** `; did you mean "x"?` where a choice is close to what was typed, otherwise nothing. */
export function didYouMean(typed: string, choices: readonly string[]): string {
  if (choices.length === 0 || typed.length > 100) return "";
  const fold = (word: string): string => word.toLowerCase().replaceAll(/[-_]/g, "");
  const folded = choices.map(fold);
  const nearest = closest(fold(typed), folded);
  const best =
    distance(fold(typed), nearest) <= Math.max(2, typed.length / 3)
      ? nearest
      : withSameStem(fold(typed), folded);
  return best === undefined ? "" : `; did you mean "${choices[folded.indexOf(best)]}"?`;
}

/** Finds `retries` for `retry`, and `env` for `environment`: most of the shorter word begins both. */
function withSameStem(typed: string, choices: readonly string[]): string | undefined {
  let best: string | undefined;
  let longest = 2;
  for (const choice of choices) {
    let stem = 0;
    while (stem < typed.length && typed[stem] === choice[stem]) stem++;
    if (stem > longest && 3 * stem >= 2 * Math.min(typed.length, choice.length)) {
      [best, longest] = [choice, stem];
    }
  }
  return best;
}
