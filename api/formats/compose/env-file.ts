import { getOwn } from "../../../system/json.ts";
import { invalidAt, type Warning } from "../diagnostic.ts";
import type { Interpolator, LookUp } from "./interpolate.ts";

export interface EnvFileOptions {
  /** Without one, a dollar is only a dollar. */
  interpolator?: Interpolator;
  /** The variables from outside the file, which win over its earlier lines. */
  lookUp: LookUp;
  warnings: Warning[];
  /** Values are taken as they are, quotes and dollars too. */
  raw?: boolean;
}

const ESCAPES: Record<string, string> = {
  a: "\u0007",
  b: "\b",
  f: "\f",
  n: "\n",
  r: "\r",
  t: "\t",
  v: "\v",
  $: "$",
  '"': '"',
  "\\": "\\",
};

const NAME = /^(?:export\s+)?([-\p{L}\p{N}_.[\]]+)\s*([=:]|$)/u;
const RAW_NAME = /^([^\s=]+)(=|$)/;

/**
 * The variables of a `.env` file or an `env_file`, in Compose's dialect. As there, what follows a
 * closing quote is read as the next variable.
 */
export function parseEnvFile(
  file: string,
  text: string,
  { interpolator, lookUp, warnings, raw }: EnvFileOptions,
): Map<string, string> {
  const variables = new Map<string, string>();
  const lines = text.split("\n");
  let afterQuote: string | undefined;
  for (let i = 0; i < lines.length; i += afterQuote === undefined ? 1 : 0) {
    const location = { file, line: i + 1 };
    const line = (afterQuote ?? lines[i] ?? "").trimStart();
    const problem =
      afterQuote === undefined
        ? "this line must be NAME=VALUE, with only letters, digits and _ . - in the name"
        : "text follows a closing quote. Put the value in the other kind of quotes, or write \\ before those in it";
    afterQuote = undefined;
    if (line === "" || line.startsWith("#")) continue;
    const [head, name, separator] = (raw ? RAW_NAME : NAME).exec(line) ?? [];
    if (head === undefined || name === undefined) throw invalidAt(location, problem);
    const expand = (value: string): string =>
      interpolator?.expand(value, (other) => lookUp(other) ?? variables.get(other), {
        warn: (message) => warnings.push({ ...location, message: `${name}: ${message}` }),
        refusal: (message) => invalidAt(location, `${name}: ${message}`),
      }) ?? value;

    const rest = line.slice(head.length);
    const quote = rest.trimStart()[0];
    let value: string | undefined;
    if (separator === "") value = lookUp(name);
    else if (raw) value = rest;
    else if (quote === '"' || quote === "'") {
      const found = quoted(rest.trimStart().slice(1), quote, () => lines[++i]);
      if (found === undefined) throw invalidAt(location, `${name}: its ${quote} is never closed`);
      afterQuote = found.after;
      value =
        quote === "'"
          ? found.inside.replaceAll("\\'", "'")
          : expand(unescaped(found.inside, interpolator ? "$$" : "$"));
    } else value = expand(rest.trimStart().split(" #", 1).join("").trimEnd());
    if (value !== undefined) variables.set(name, value);
  }
  return variables;
}

function unescaped(text: string, dollar: string): string {
  return text.replaceAll(/\\(0[0-3][0-7]{2}|.)/g, (all, key: string) => {
    const character =
      key.length > 1 ? String.fromCodePoint(Number.parseInt(key, 8)) : getOwn(ESCAPES, key);
    return character === "$" ? dollar : (character ?? all);
  });
}

/** The text up to the closing quote, which may be on a later line, and the rest of that line. */
function quoted(
  first: string,
  quote: string,
  nextLine: () => string | undefined,
): { inside: string; after: string } | undefined {
  let earlier = "";
  for (let line: string | undefined = first; line !== undefined; line = nextLine()) {
    for (let at = 0; at < line.length; at += line[at] === "\\" ? 2 : 1) {
      if (line[at] === quote) {
        return { inside: earlier + line.slice(0, at), after: line.slice(at + 1) };
      }
    }
    earlier += `${line}\n`;
  }
  return undefined;
}
