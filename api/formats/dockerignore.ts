import { posix } from "node:path";

interface Rule {
  pattern: string;
  matcher: RegExp;
  isException: boolean;
}

/** A `.dockerignore` file, as Docker reads it: the last rule that matches a path, or a folder that it is in, decides. */
export class DockerIgnore {
  readonly #rules: Rule[];

  /** Throws a SyntaxError for a pattern that is malformed. */
  constructor(text: string) {
    this.#rules = text
      .replace(/^\uFEFF/, "")
      .split("\n")
      .filter((line) => !line.startsWith("#") && line.trim() !== "")
      .map((line) => {
        const isException = line.trim().startsWith("!");
        const written = line.trim().slice(Number(isException)).trim();
        const pattern = posix.normalize(written).replaceAll(/^\/|\/$/g, "");
        return { pattern, matcher: matcherOf(pattern), isException };
      });
  }

  excludes(path: string): boolean {
    return this.#rules.findLast(({ matcher }) => matcher.test(path))?.isException === false;
  }

  /** Whether an excluded folder has to be read, since an exception may bring back something in it. */
  mayExceptWithin(folder: string): boolean {
    return this.#rules.some(({ pattern, isException }) => {
      const [literal = ""] = /^[^*?[\\]*/.exec(pattern) ?? [];
      return (
        isException &&
        (literal.startsWith(`${folder}/`) ||
          (literal !== pattern && `${folder}/`.startsWith(literal)))
      );
    });
  }
}

function matcherOf(pattern: string): RegExp {
  const source = pattern.replaceAll(
    /\*\*\/?$|\*\*\/?|\[\^?(?:\\.|[^\]\\])+\]|\\.|./gsu,
    (token, at: number) => {
      if (token.startsWith("**")) return at + token.length === pattern.length ? ".*" : "(?:.*/)?";
      if (token === "*") return "[^/]*";
      if (token === "?") return "[^/]";
      if (token === "[") throw new SyntaxError(`the "[" in ${pattern} is never closed`);
      if (token.startsWith("[")) return token;
      return token.replace(/^\\(?=.)/s, "").replace(/[$()*+.?[\\\]^{|}]/, "\\$&");
    },
  );
  return new RegExp(`^${source}(?:/|$)`, "s");
}
