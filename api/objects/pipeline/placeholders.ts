// `${{ NAME.NAME }}` in the fields that a Run fills in before it makes a step's task. It names what an
// `if` can read, such as `vars.TARGET`, `source.commit` or `tasks.image.outputs.image`.

import { splitTemplate } from "../task/references.ts";

export function hasPlaceholder(text: string): boolean {
  return text.includes("${{");
}

/** An output's key may have dots of its own. */
function namesOf(written: string): string[] {
  const [, step, key] = /^tasks\.([^.]+)\.outputs\.(.+)$/.exec(written) ?? [];
  return step && key ? ["tasks", step, "outputs", key] : written.split(".");
}

/** Throws a ReferenceSyntaxError. */
export function placeholdersIn(text: string): string[][] {
  return splitTemplate(text, namesOf).filter((piece) => typeof piece !== "string");
}

/** Values are not read again, so one that holds a placeholder stays as it is. */
export function filled(text: string, valueOf: (names: string[]) => string): string {
  return splitTemplate(text, (written) => valueOf(namesOf(written))).join("");
}
