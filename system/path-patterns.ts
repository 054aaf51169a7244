import { posix } from "node:path";

interface Rule {
  pattern: string;
  matcher: RegExp;
  isException: boolean;
}

/** Patterns as in `.dockerignore`: the last that matches a path, or a folder that it is in, decides. `!` makes an exception. */
export class PathPatterns {
  readonly #rules: Rule[];

  /** Those of a `.dockerignore` file, as Docker reads it. */
  static ofIgnoreFile(text: string): PathPatterns {
    const lines = text.replace(/^\uFEFF/, "").split("\n");
    return new PathPatterns(lines.filter((line) => !line.startsWith("#") && line.trim() !== ""));
  }

  /** Throws a SyntaxError for a pattern that is malformed. */
  constructor(lines: readonly string[]) {
    this.#rules = lines.map((line) => {
      const isException = line.trim().startsWith("!");
      const written = line.trim().slice(Number(isException)).trim();
      const pattern = posix.normalize(written).replaceAll(/^\/|\/$/g, "");
      return { pattern, matcher: matcherOf(pattern), isException };
    });
  }

  matches(path: string): boolean {
    return this.#rules.findLast(({ matcher }) => matcher.test(path))?.isException === false;
  }

  /** Whether an exception may apply to something in a folder. */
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
