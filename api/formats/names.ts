import { basename } from "node:path";
import { sha256 } from "../../system/digest.ts";

/** Any text as a DNS label of at most `maxLength`. Text with nothing usable in it gets a digest. */
export function slug(text: string, maxLength: number): string {
  const plain = text
    .normalize("NFKD")
    .replaceAll(/\p{M}/gu, "")
    .toLowerCase()
    .replaceAll(/[^a-z0-9]+/g, "-")
    .replaceAll(/^-|-$/g, "");
  if (plain !== "" && plain.length <= maxLength) return plain;
  return `${plain.slice(0, maxLength - 7).replace(/-$/, "") || "x"}-${sha256(text).slice(0, 6)}`;
}

/** A different label for each text. One that is a label already keeps it. */
export function slugs(texts: readonly string[], maxLength: number): Map<string, string> {
  const taken = new Set(texts.filter((text) => slug(text, maxLength) === text));
  return new Map(
    texts.map((text) => {
      const plain = slug(text, maxLength);
      const chosen =
        plain === text || !taken.has(plain)
          ? plain
          : `${slug(text, maxLength - 7)}-${sha256(text).slice(0, 6)}`;
      taken.add(chosen);
      return [text, chosen];
    }),
  );
}

export const STDIN = "<stdin>";

/** What a Pipeline that comes from a short format is called. */
export function pipelineNameOf(file: string): string {
  return file === STDIN ? "stdin" : slug(basename(file).replace(/\.[^.]*$/, ""), 52);
}
