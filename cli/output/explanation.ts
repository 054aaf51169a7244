import { sanitize, oneLine, paint, widthOf } from "./terminal.ts";
import { wrap } from "./wrap.ts";
import {
  abridged,
  type Advice,
  type Explanation,
  type Link,
  type State,
} from "../../api/diagnosis/explanation.ts";

const MARKS = {
  Unhealthy: ["✗", "red"],
  NeedsApproval: ["?", "yellow"],
  Stopped: ["■", "yellow"],
  Progressing: ["…", "cyan"],
  Healthy: ["✓", "green"],
} as const satisfies Record<State, unknown>;

/** Turns explanations into lines that fit `stream` and are safe to print on it. */
export class ExplanationText {
  readonly #stream: NodeJS.WriteStream;

  constructor(stream: NodeJS.WriteStream) {
    this.#stream = stream;
  }

  full(explanation: Explanation): string {
    const { log, next, others } = explanation;
    const output = (log?.lines ?? []).map((line) => `  ${this.#dim("│")} ${sanitize(line)}`);
    return [
      this.brief(explanation),
      ...this.#section(
        `Last lines of ${log?.container ?? log?.task}, attempt ${log?.attempt}`,
        output,
      ),
      ...this.#section(
        "Also",
        others.flatMap((link) => this.#link("  - ", link)),
      ),
      ...this.#section(
        "Next",
        next.flatMap((advice) => this.#advice(advice)),
      ),
    ].join("\n\n");
  }

  /** The chain alone. */
  brief({ state, chain, details }: Explanation): string {
    const [mark, colour] = MARKS[state];
    const links = abridged(chain);
    const indent = (depth: number): string => "  ".repeat(depth);
    const lines = links.flatMap((link, depth) => {
      const lead = depth === 0 ? `${mark} ` : `${indent(depth)}└ `;
      return typeof link === "number" ? `${lead}(${link} more)` : this.#link(lead, link);
    });
    return [
      ...lines,
      ...details.flatMap((detail) => this.#hanging(`${indent(links.length)}- `, detail)),
    ]
      .join("\n")
      .replace(mark, paint(this.#stream, colour, mark));
  }

  #link(lead: string, { kind, name, message }: Link): string[] {
    const title = oneLine(`${kind.toLowerCase()}/${name}`);
    return this.#hanging(lead, `${title} ${message}`).map((line, i) =>
      i === 0 ? line.replace(title, () => paint(this.#stream, "bold", title)) : line,
    );
  }

  /** A command is never broken, so that it can be copied. */
  #advice({ text, command }: Advice): string[] {
    return command === undefined
      ? this.#hanging("  - ", text)
      : [
          ...this.#hanging("  - ", `${text}:`),
          `      ${paint(this.#stream, "cyan", oneLine(command))}`,
        ];
  }

  #section(title: string, lines: readonly string[]): string[] {
    return lines.length === 0 ? [] : [[this.#dim(`${oneLine(title)}:`), ...lines].join("\n")];
  }

  #hanging(lead: string, text: string): string[] {
    return wrap(oneLine(text), " ".repeat(lead.length), widthOf(this.#stream)).map((line, i) =>
      i === 0 ? lead + line.slice(lead.length) : line,
    );
  }

  #dim(text: string): string {
    return paint(this.#stream, "dim", text);
  }
}
