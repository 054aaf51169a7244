import { MAX_FILE_BYTES, MAX_NESTING } from "../../schema/limits.ts";

/** Who hears what is wrong with a text. */
export interface Listener {
  warn(message: string): void;
  refusal(message: string): Error;
}

export type LookUp = (name: string) => string | undefined;

const TOKEN = /\$\$|\$([A-Za-z_]\w*)|\$\{(?:([A-Za-z_]\w*)(\}|:?[-+?]))?|[{}]|[^${}]+|\$/y;

/** Replaces `$NAME` and `${NAME...}` as the Compose specification says. */
export class Interpolator {
  /** Variables can be defined by doubling others, so all that they add has one bound. */
  #room = MAX_FILE_BYTES;

  expand(text: string, lookUp: LookUp, listener: Listener): string {
    let offset = 0;

    const use = (name: string, value: string | undefined): string => {
      if (value === undefined) listener.warn(`the variable ${name} is not set, so it is empty`);
      this.#room -= value?.length ?? 0;
      if (this.#room < 0) throw listener.refusal("variables expand past the limit of 32 MiB");
      return value ?? "";
    };

    // A branch that is not taken is read with `live` off, so it neither warns nor requires.
    const braced = (name: string, operator: string, live: boolean, depth: number): string => {
      const value = lookUp(name);
      if (operator === "}") return live ? use(name, value) : "";
      const missing = value === undefined || (value === "" && operator.startsWith(":"));
      const taken = operator.endsWith("+") ? !missing : missing;
      const word = read(live && taken, depth + 1);
      if (!live) return "";
      if (taken && operator.endsWith("?")) {
        throw listener.refusal(`the variable ${name} is required${word && `: ${word}`}`);
      }
      if (taken) return word;
      return operator.endsWith("+") ? "" : use(name, value);
    };

    const read = (live: boolean, depth: number): string => {
      if (depth > MAX_NESTING) throw listener.refusal("${ } nests deeper than 100 levels");
      let result = "";
      for (let openBraces = 0; offset < text.length;) {
        TOKEN.lastIndex = offset;
        const [token = "$", bare, name, operator = ""] = TOKEN.exec(text) ?? [];
        offset += token.length;
        if (token === "}" && depth > 0 && openBraces === 0) return result;
        if (token === "${") {
          throw listener.refusal(
            'this "${" starts no variable such as ${NAME} or ${NAME:-default}; write "$$" for a dollar',
          );
        }
        openBraces += Number(token === "{") - Number(token === "}");
        if (name !== undefined) result += braced(name, operator, live, depth);
        else if (bare !== undefined) result += live ? use(bare, lookUp(bare)) : "";
        else result += token === "$$" ? "$" : token;
      }
      if (depth > 0) throw listener.refusal('a "${" is never closed; write "$$" for a dollar');
      return result;
    };

    return read(true, 0);
  }
}
