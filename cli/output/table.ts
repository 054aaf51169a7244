import type { Cell } from "../../api/objects/definition.ts";
import { oneLine, printRaw } from "./terminal.ts";

/** Aligned columns. They widen as rows come, so that a watch can keep adding to them. */
export class Columns {
  readonly #widths: number[] = [];

  format(rows: readonly (readonly Cell[])[]): string[] {
    const texts = rows.map((row) => row.map((cell) => oneLine(String(cell ?? "")) || "-"));
    for (const row of texts) {
      for (const [i, text] of row.entries()) {
        this.#widths[i] = Math.max(this.#widths[i] ?? 0, text.length);
      }
    }
    return texts.map((row) =>
      row
        .map((text, i) => text.padEnd(this.#widths[i] ?? 0))
        .join("   ")
        .trimEnd(),
    );
  }

  /** Leaves room in a column for what is yet to come. */
  reserve(column: number, width: number): void {
    this.#widths[column] = Math.max(this.#widths[column] ?? 0, width);
  }
}

export function printTable(headings: readonly string[], rows: readonly (readonly Cell[])[]): void {
  printRaw(
    new Columns().format([headings.map((heading) => heading.toUpperCase()), ...rows]).join("\n"),
  );
}
