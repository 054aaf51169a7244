import { isUtf8 } from "node:buffer";
import { invalidAt } from "./diagnostic.ts";

const SAVE_AS = "Save it as UTF-8.";

/** A file's text, with "\n" between lines. It takes UTF-8 and UTF-16, and never guesses a code page. */
export function decodeText(file: string, bytes: Buffer): string {
  const text = decodeUnicode(file, bytes)
    .replace(/^\ufeff/, "")
    .replaceAll(/\r\n?/g, "\n");
  const nul = text.indexOf("\0");
  if (nul >= 0) {
    throw invalidAt(
      { file, line: lineAt(text, nul) },
      `this is not a text file: it holds a NUL byte. ${SAVE_AS}`,
    );
  }
  return text;
}

function decodeUnicode(file: string, bytes: Buffer): string {
  const head = bytes.subarray(0, 4).toString("hex");
  if (head === "fffe0000" || head === "0000feff") {
    throw invalidAt({ file, line: 1 }, `it is in UTF-32. ${SAVE_AS}`);
  }
  const wide = utf16Of(head);
  if (wide === undefined) return isUtf8(bytes) ? bytes.toString() : refuseCodePage(file, bytes);
  try {
    return new TextDecoder(wide, { fatal: true }).decode(bytes);
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    throw invalidAt({ file, line: 1 }, `it starts as UTF-16 but is not valid as that. ${SAVE_AS}`);
  }
}

function refuseCodePage(file: string, bytes: Buffer): never {
  const line =
    bytes
      .toString("latin1")
      .split(/\r\n?|\n/)
      .findIndex((text) => !isUtf8(Buffer.from(text, "latin1"))) + 1;
  throw invalidAt(
    { file, line },
    `this line is not UTF-8, and which legacy code page it is in cannot be told. ${SAVE_AS}`,
  );
}

function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = text.indexOf("\n"); at >= 0 && at < offset; at = text.indexOf("\n", at + 1)) line++;
  return line;
}

/** `head` is a file's first bytes in hex. Without a byte-order mark, UTF-16 shows in the zero half of its first character. */
function utf16Of(head: string): string | undefined {
  if (/^(fffe|(?!00)..00)/.test(head)) return "utf-16le";
  return /^(feff|00(?!00))/.test(head) ? "utf-16be" : undefined;
}
