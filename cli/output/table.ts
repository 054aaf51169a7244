import type { Cell } from "../../api/objects/definition.ts";
import { oneLine, printRaw } from "./terminal.ts";

/** Aligned columns. The first rows set their widths, so a watch's later ones stay under their headings. */
export class Columns {
  readonly #widths: number[] = [];
  #isSettled = false;

  format(rows: readonly (readonly Cell[])[]): string[] {
    const texts = rows.map((row) => row.map((cell) => oneLine(String(cell ?? "")) || "-"));
    for (const row of this.#isSettled ? [] : texts) {
      for (const [i, text] of row.entries()) this.reserve(i, text.length);
    }
    this.#isSettled = true;
    return texts.map((row) => this.#line(row));
  }

  /** Leaves room in a column for what is yet to come. */
  reserve(column: number, width: number): void {
    this.#widths[column] = Math.max(this.#widths[column] ?? 0, width);
  }

  /** A cell that is too wide takes from the room of those after it, in its own row only. */
  #line(row: readonly string[]): string {
    let line = "";
    let start = 0;
    for (const [i, text] of row.entries()) {
      line = `${line.padEnd(start)}${text} `;
      start += (this.#widths[i] ?? 0) + 3;
    }
    return line.trimEnd();
  }
}

export function printTable(headings: readonly string[], rows: readonly (readonly Cell[])[]): void {
  printRaw(
    new Columns().format([headings.map((heading) => heading.toUpperCase()), ...rows]).join("\n"),
  );
}
