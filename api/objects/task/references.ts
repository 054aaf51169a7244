export type DataSource = "secrets" | "config";

const TASK_FACTS = ["name", "namespace", "uid", "node", "ip", "hostIP"] as const;

/** What stands between `${{` and `}}`. */
export type Reference =
  | { source: DataSource; name: string; key: string; optional: boolean }
  | { source: "objects"; key: string; optional: boolean }
  | { source: "tasks"; step: string; key: string; optional: boolean }
  | { source: "task"; fact: string; optional: boolean };

export type Piece = string | Reference;

const FORMS = "secrets.NAME.KEY, config.NAME.KEY, objects.KEY, tasks.STEP.outputs.KEY or task.FACT";

export class ReferenceSyntaxError extends Error {}

/** Splits an `env` value into text and references. */
export function parseTemplate(value: string): Piece[] {
  return splitTemplate(value, parseReference);
}

/** Splits a value into text, and what `parse` makes of each `${{ … }}`. `$${{` is a literal `${{`. */
export function splitTemplate<T>(value: string, parse: (written: string) => T): (string | T)[] {
  const pieces: (string | T)[] = [];
  let done = 0;
  for (let open = value.indexOf("${{"); open >= 0; open = value.indexOf("${{", done)) {
    // Dollars before the braces pair up as literals; one left over opens a reference.
    let first = open;
    while (first > done && value[first - 1] === "$") first--;
    const dollars = open - first + 1;
    pieces.push(value.slice(done, first) + "$".repeat(Math.floor(dollars / 2)));
    if (dollars % 2 === 0) {
      pieces.push("{{");
      done = open + 3;
      continue;
    }
    const close = value.indexOf("}}", open);
    if (close < 0) {
      throw new ReferenceSyntaxError('"${{" is never closed; write "$${{" for the text itself');
    }
    pieces.push(parse(value.slice(open + 3, close).trim()));
    done = close + 2;
  }
  return [...pieces, value.slice(done)].filter((piece) => piece !== "");
}

function parseReference(written: string): Reference {
  const optional = written.endsWith("?");
  const body = optional ? written.slice(0, -1) : written;

  const data = /^(secrets|config)(?:\.([-a-z0-9]+)|\[([-a-z0-9.]+)\])\.([-\w.]+)$/.exec(body);
  if (data) {
    return {
      source: data[1] === "secrets" ? "secrets" : "config",
      name: data[2] ?? data[3] ?? "",
      key: data[4] ?? "",
      optional,
    };
  }
  const [, key] = /^objects\.([-\w.]+)$/.exec(body) ?? [];
  if (key !== undefined) return { source: "objects", key, optional };
  const output = /^tasks\.([-a-z0-9]+(?:\.\d+)?)\.outputs\.([-\w.]+)$/.exec(body);
  if (output) return { source: "tasks", step: output[1] ?? "", key: output[2] ?? "", optional };
  const [, fact] = /^task\.(\w+|(?:labels|annotations)\.[-\w./]+)$/.exec(body) ?? [];
  if (fact !== undefined && (fact.includes(".") || TASK_FACTS.some((known) => known === fact))) {
    return { source: "task", fact, optional };
  }
  throw new ReferenceSyntaxError(
    `\${{ ${written.slice(0, 200)} }} is not a reference; the forms are ${FORMS}`,
  );
}

export function formatReference(reference: Reference): string {
  return `\${{ ${bodyOf(reference)}${reference.optional ? "?" : ""} }}`;
}

function bodyOf(reference: Reference): string {
  if (reference.source === "objects") return `objects.${reference.key}`;
  if (reference.source === "tasks") return `tasks.${reference.step}.outputs.${reference.key}`;
  if (reference.source === "task") return `task.${reference.fact}`;
  const { source, name, key } = reference;
  return `${source}${name.includes(".") ? `[${name}]` : `.${name}`}.${key}`;
}

/** The `env` value that parses back into `pieces`, whatever their text holds. */
export function formatTemplate(pieces: readonly Piece[]): string {
  let done = "";
  let pending = "";
  const double = (run: string): string => run + run;
  for (const piece of pieces) {
    if (typeof piece === "string") pending += piece;
    else {
      done += pending.replaceAll(/(?<!\$)\$+(?=\{\{|$)/g, double) + formatReference(piece);
      pending = "";
    }
  }
  return done + pending.replaceAll(/(?<!\$)\$+(?=\{\{)/g, double);
}

export function referencesIn(value: string): Reference[] {
  return parseTemplate(value).filter((piece) => typeof piece !== "string");
}

/** Expands `$(NAME)` as Kubernetes does: `$$` is one dollar, and an unknown name stays as typed. */
export function expandVariables<T>(
  value: string,
  lookUp: (name: string) => readonly T[] | undefined,
): (string | T)[] {
  return value.split(/(\$\$|\$\([^()$]*\))/).flatMap((token, i): readonly (string | T)[] => {
    if (i % 2 === 0) return [token];
    return token === "$$" ? ["$"] : (lookUp(token.slice(2, -1)) ?? [token]);
  });
}

export function kindOfSource(source: DataSource): "Secret" | "ConfigMap" {
  return source === "secrets" ? "Secret" : "ConfigMap";
}
