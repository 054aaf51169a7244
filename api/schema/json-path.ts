import { JSONPathEnvironment, type JSONValue } from "json-p3";
import { unsafeCast } from "../../system/json.ts";

const environment = new JSONPathEnvironment();
// These two run users' regular expressions on a backtracking engine, and kubectl has neither.
environment.functionRegister.delete("match");
environment.functionRegister.delete("search");

/** Compiles a JSONPath as kubectl writes it, such as `.metadata.labels.orchctl\.dev/run`. */
export function compileJsonPath(path: string): (value: unknown) => unknown[] {
  // The standard wants brackets around any name that is not an identifier.
  const standard = path
    .replace(/^[$@]/, "")
    .replaceAll(
      /"[^"]*"|'[^']*'|(\.\.?)((?:\\.|[\w/-])+)|\.(?=\[|$)/g,
      (whole, dots?: string, name?: string) => {
        if (name === undefined) return whole === "." ? "" : whole;
        return `${dots === ".." ? dots : ""}[${JSON.stringify(name.replaceAll("\\", ""))}]`;
      },
    );
  const query = environment.compile(`$${standard}`);
  return (value) => query.query(unsafeCast<JSONValue>(value)).values();
}
