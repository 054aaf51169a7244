import {
  Composer,
  type CST,
  type Document,
  Lexer,
  LineCounter,
  Parser,
  type YAMLError,
} from "yaml";
import { MAX_NESTING } from "../schema/limits.ts";
import { invalidAt, UNRENDERED } from "./diagnostic.ts";
import { Source } from "./source.ts";

/** The parser takes about 500 bytes a token, and no object within the limit needs this many. */
const MAX_TOKENS = 1_000_000;

/** A file's documents, without the empty ones. JSON is YAML too. */
export function parseYaml(file: string, text: string): Source[] {
  const counter = new LineCounter();
  const lineOf = (offset: number): number => counter.linePos(offset).line;
  const parser = new Parser(counter.addNewLine);
  // Every scalar stays text here, for the schema to decide. The library's own key check is quadratic.
  const composer = new Composer({
    schema: "failsafe",
    uniqueKeys: false,
    merge: false,
    resolveKnownTags: false,
  });
  counter.addNewLine(0);

  function* tokens(): Generator<CST.Token> {
    let count = 0;
    for (const lexeme of new Lexer().lex(text)) {
      for (const token of parser.next(lexeme)) {
        count = 0;
        yield token;
      }
      const refuse = (message: string): never => {
        throw invalidAt({ file, line: lineOf(parser.offset) }, message);
      };
      if (parser.stack.length > MAX_NESTING + 2) {
        refuse("it nests deeper than the limit of 100 levels");
      }
      if (++count > MAX_TOKENS) {
        refuse("this document is far over the limit of 1 MiB for an object");
      }
    }
    yield* parser.end();
  }

  const sources: Source[] = [];
  const take = ({ errors: [error], contents }: Document.Parsed): void => {
    if (error !== undefined) {
      throw invalidAt({ file, line: lineOf(error.pos[0]) }, explain(error, text));
    }
    const source = contents === null ? undefined : new Source(file, contents, lineOf);
    if (source !== undefined && source.read() !== null) sources.push(source);
  };
  for (const document of composer.compose(tokens())) take(document);
  const [trailing] = composer.streamInfo().errors;
  if (trailing !== undefined) {
    throw invalidAt({ file, line: lineOf(trailing.pos[0]) }, explain(trailing, text));
  }
  return sources;
}

function explain({ code, message, pos: [offset] }: YAMLError, text: string): string {
  const end = text.indexOf("\n", offset);
  const line = text.slice(
    text.lastIndexOf("\n", Math.max(0, offset - 1)) + 1,
    end < 0 ? undefined : end,
  );
  if (code === "TAB_AS_INDENT" || /^ *\t/.test(line)) {
    return "this line is indented with a tab, and YAML allows only spaces";
  }
  if (/(^ *|[:-])\u00a0/.test(line)) {
    return "this line has a no-break space where YAML needs a space";
  }
  if (/^\s*```/.test(line)) return "this is a Markdown code fence; keep only what is inside it";
  if (/^\s*\/[/*]/.test(line)) return 'a comment starts with "#", in JSON too';
  if (line.includes("${{")) {
    return `${message}; inside { } or [ ], put a value with \${{ }} in quotes`;
  }
  if (/\{\{|\{%|<%/.test(line) || /^\s*\{[{%]/m.test(text.slice(0, offset + 200))) {
    return `${UNRENDERED}. Render it first, or quote the value.`;
  }
  if (/^(<{7}|={7}|>{7})/m.test(text)) return "the file still has the markers of a merge conflict";
  if (code === "BLOCK_AS_IMPLICIT_KEY") {
    return `${message}; put a value that holds ": " in quotes, and check the indentation`;
  }
  return message;
}
