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
  n: "\n",
  r: "\r",
  t: "\t",
  $: "$$",
  '"': '"',
  "\\": "\\",
};

/** The variables of a `.env` file or an `env_file`, in Compose's dialect. */
export function parseEnvFile(
  file: string,
  text: string,
  { interpolator, lookUp, warnings, raw }: EnvFileOptions,
): Map<string, string> {
  const variables = new Map<string, string>();
  const lines = text.split("\n");
  for (let i = 0; i < lines.length; i++) {
    const location = { file, line: i + 1 };
    const line = (lines[i] ?? "").trimStart();
    if (line === "" || line.startsWith("#")) continue;
    const [head, name, separator] = /^(?:export\s+)?([^\s=:#"']+)\s*([=:]|$)/.exec(line) ?? [];
    if (head === undefined || name === undefined) {
      throw invalidAt(location, "this line must be NAME=VALUE, with no spaces in the name");
    }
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
      const inside = quoted(rest.trimStart().slice(1), quote, () => lines[++i]);
      if (inside === undefined) throw invalidAt(location, `${name}: its ${quote} is never closed`);
      value =
        quote === "'"
          ? inside.replaceAll("\\'", "'")
          : expand(
              inside.replaceAll(/\\(.)/g, (all, key: string) =>
                key === "$" && !interpolator ? key : (getOwn(ESCAPES, key) ?? all),
              ),
            );
    } else value = expand(rest.split(/\s#/, 1).join("").trim());
    if (value !== undefined) variables.set(name, value);
  }
  return variables;
}

/** The text up to the closing quote, which may be on a later line. */
function quoted(
  first: string,
  quote: string,
  nextLine: () => string | undefined,
): string | undefined {
  let earlier = "";
  for (let line: string | undefined = first; line !== undefined; line = nextLine()) {
    for (let at = 0; at < line.length; at += line[at] === "\\" ? 2 : 1) {
      if (line[at] === quote) return earlier + line.slice(0, at);
    }
    earlier += `${line}\n`;
  }
  return undefined;
}
