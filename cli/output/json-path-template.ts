import { compileJsonPath } from "../../api/schema/json-path.ts";
import { messageOf } from "../../system/errors.ts";
import { badUsage } from "../exit.ts";

type Part = (here: unknown, root: unknown) => string;

/** Compiles kubectl's templates: text, `{.a.b}`, `{"\n"}`, and `{range .items[*]}` up to `{end}`. */
export function compileTemplate(template: string): (value: unknown) => string {
  const source = template.includes("{") ? template : `{${template}}`;
  const tokens = source.split(/(\{(?:"(?:\\.|[^"\\])*"|'[^']*'|[^{}"'])*\})/).filter(Boolean);
  try {
    const render = sequence(tokens, false);
    return (value) => render(value, value);
  } catch (error) {
    throw badUsage(`the JSONPath template is not valid: ${messageOf(error)}`);
  }
}

function sequence(tokens: string[], inRange: boolean): Part {
  const parts: Part[] = [];
  for (let token = tokens.shift(); token !== undefined; token = tokens.shift()) {
    const inner = /^\{(.*)\}$/s.exec(token)?.[1]?.trim();
    if (inner === "end" && inRange) return joined(parts);
    if (inner === undefined && token.includes("{")) throw new Error('a "{" is never closed');
    if (inner === undefined) parts.push(() => token);
    else if (inner.startsWith('"')) {
      const literal = String(JSON.parse(inner));
      parts.push(() => literal);
    } else if (inner?.startsWith("range ")) {
      const [find, body] = [finder(inner.slice("range ".length).trim()), sequence(tokens, true)];
      parts.push((here, root) =>
        find(here, root)
          .map((item) => body(item, root))
          .join(""),
      );
    } else {
      const find = finder(inner ?? "");
      parts.push((here, root) =>
        find(here, root)
          .map((item) => (typeof item === "string" ? item : JSON.stringify(item)))
          .join(" "),
      );
    }
  }
  if (inRange) throw new Error("a {range} has no {end}");
  return joined(parts);
}

function joined(parts: readonly Part[]): Part {
  return (here, root) => parts.map((part) => part(here, root)).join("");
}

function finder(path: string): (here: unknown, root: unknown) => unknown[] {
  const find = compileJsonPath(path);
  return (here, root) => find(path.startsWith("$") ? root : here);
}
