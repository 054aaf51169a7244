import { constants } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { MAX_OUTPUT_BYTES } from "../../../../api/schema/limits.ts";
import { DATA_KEY } from "../../../../api/schema/scalars.ts";
import { codeOf } from "../../../../system/errors.ts";
import { OUTPUT_FILE } from "../../runtime/folders.ts";
import type { Termination } from "../../state/assignment.ts";
import { StartError } from "../../runtime/runtime.ts";
import { maskText } from "./masking.ts";

function invalid(message: string): StartError {
  return new StartError("attempt", "InvalidOutput", `$ORCH_OUTPUT ${message}`);
}

/** Lines of `KEY=VALUE`, or `KEY<<END`, then the value's lines, then `END`. The last of a key wins. */
export function parseOutputs(text: string): Record<string, string> {
  if (text.includes("\0")) throw invalid("holds a NUL character");
  const outputs = new Map<string, string>();
  const lines = text.split("\n");
  for (let i = 0; i < lines.length; i++) {
    const line = lines[i] ?? "";
    if (line.trim() === "") continue;
    const [, key = "", sign, rest = ""] = /^([^=<]*)(=|<<)(.*)$/s.exec(line) ?? [];
    if (key.includes("***")) throw invalid(`line ${i + 1} has a secret in its key`);
    if (!DATA_KEY.allows(key)) throw invalid(`line ${i + 1} is neither KEY=VALUE nor KEY<<END`);
    const end = sign === "=" ? i : lines.indexOf(rest, i + 1);
    if (end < 0 || (sign === "<<" && rest === "")) {
      throw invalid(`line ${i + 1} opens a value that is never closed`);
    }
    outputs.set(key, sign === "=" ? rest : lines.slice(i + 1, end).join("\n"));
    i = end;
  }
  return Object.fromEntries(outputs);
}

/**
 * The task controls this file, so it must not be able to make us read another, or block. Secrets
 * are masked before it is parsed, which would cut one into keys and values that no longer match it.
 */
export async function readOutputs(
  exchangeFolder: string,
  masks: readonly string[] | undefined,
): Promise<Pick<Termination, "outputs" | "maskedOutputs">> {
  const file = await open(
    join(exchangeFolder, OUTPUT_FILE),
    constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK,
  ).catch((error: unknown) => {
    if (codeOf(error) === "ENOENT") return undefined;
    throw invalid(`cannot be read as a plain file (${codeOf(error)})`);
  });
  if (file === undefined) return {};
  try {
    const stats = await file.stat();
    if (!stats.isFile()) throw invalid("is not a plain file");
    if (stats.size > MAX_OUTPUT_BYTES) {
      throw invalid(
        `is ${stats.size} bytes, over the limit of 64 KiB; pass large data as an artifact`,
      );
    }
    const { buffer, bytesRead } = await file.read(Buffer.alloc(stats.size), 0, stats.size, 0);
    const text = buffer.toString("utf8", 0, bytesRead);
    const masked = maskText(text, masks);
    const outputs = parseOutputs(masked);
    const changed = Object.entries(masked === text ? {} : outputs)
      .filter(([, value]) => value.includes("***"))
      .map(([key]) => key);
    return {
      outputs: Object.keys(outputs).length > 0 ? outputs : undefined,
      maskedOutputs: changed.length > 0 ? changed : undefined,
    };
  } finally {
    await file.close();
  }
}
