import { once } from "node:events";
import type { Client } from "../../api/client/client.ts";
import { type LogQuery, type LogTarget, readMergedLogs } from "../../api/client/logs.ts";
import { printRaw, warn } from "../output/terminal.ts";
import { prefixOf, type Printed } from "./log-merger.ts";

/** Prints what has been written so far, in time order. One task's lines need no name before them. */
export async function printMerged(
  client: Client,
  query: LogTarget & LogQuery,
  signal: AbortSignal,
): Promise<Printed> {
  const printed: Printed = new Map();
  const prefixes = new Map<string, string>();
  for await (const line of readMergedLogs(client, query, signal)) {
    const { task, attempt } = line;
    if ("error" in line) {
      warn(`${task}: ${line.error}`);
      continue;
    }
    const prefix =
      prefixes.get(task) ?? `${prefixOf(line.displayName, prefixes.size, process.stdout)} `;
    prefixes.set(task, prefix);
    printed.set(`${task} ${attempt}`, (printed.get(`${task} ${attempt}`) ?? 0) + 1);
    printRaw(`${query.task ? "" : prefix}${query.timestamps ? `${line.time} ` : ""}${line.text}`);
    if (process.stdout.writableNeedDrain) await once(process.stdout, "drain");
  }
  return printed;
}
