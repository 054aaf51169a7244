// What the page asks for once, as opposed to the views that it follows.

import type { Client } from "../../api/client/client.ts";
import { readMergedLogs } from "../../api/client/logs.ts";
import { Tasks } from "../../api/objects/task.ts";
import { Label } from "../../api/objects/well-known.ts";
import { parseDuration } from "../../api/schema/units.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { ApiError } from "../../api/wire/status.ts";
import type { Bytes } from "../../system/bytes.ts";
import { getOwn } from "../../system/json.ts";
import { readTar, shownName } from "../../system/tar.ts";
import type { SearchResult } from "../protocol.ts";

const MAX_LINES = 1000;
const MAX_LINE_LENGTH = 2000;

const SELECTING_LABELS: Record<string, string> = {
  deployment: Label.deployment,
  daemonset: Label.daemonSet,
  pipeline: Label.pipeline,
  run: Label.run,
};

/** The last of the lines that match. `query` has the fields of a Search. */
export async function searchLogs(
  client: Client,
  query: URLSearchParams,
  signal: AbortSignal,
): Promise<SearchResult> {
  const sinceMs = parseDuration(query.get("since") ?? "");
  if (sinceMs === undefined) throw new ApiError("BadRequest", "since must be a duration");
  const [kind = "", name] = (query.get("subject") ?? "").split("/");
  const label = getOwn(SELECTING_LABELS, kind);
  const request = {
    namespace: query.get("namespace") ?? "",
    labelSelector: label && `${label}=${name}`,
    task: kind === "task" ? name : undefined,
    release: kind === "release" ? name : undefined,
    grep: query.get("pattern") || undefined,
    sinceTime: new Date(Math.max(0, Date.now() - sinceMs)).toISOString(),
    history: true,
  };
  const result: SearchResult = { lines: [], matches: 0, unread: [] };
  for await (const line of readMergedLogs(client, request, signal)) {
    if ("error" in line) {
      result.unread.push(`${line.task}: ${line.error}`);
      continue;
    }
    result.matches++;
    result.lines.push({
      time: line.time,
      task: line.task,
      text: line.text.slice(0, MAX_LINE_LENGTH),
    });
    if (result.lines.length === 2 * MAX_LINES) result.lines.splice(0, MAX_LINES);
  }
  return { ...result, lines: result.lines.slice(-MAX_LINES) };
}

/** Hands `send` a file as itself, and a folder as a tar archive. `query` has the fields of a Download. */
export async function downloadArtifact(
  client: Client,
  query: URLSearchParams,
  send: (fileName: string, content: Bytes) => Promise<void>,
  signal: AbortSignal,
): Promise<void> {
  const artifact = query.get("artifact") ?? "";
  const task = { namespace: query.get("namespace") ?? "", name: query.get("task") ?? "" };
  const open = (): Promise<Bytes> =>
    client.transport.bytes({
      method: "GET",
      path: pathOf(Tasks, task, "artifacts", artifact),
      signal,
    });
  for await (const { entry, content } of readTar(await open())) {
    if (entry.type !== "file") break;
    return send(shownName(entry.path), content);
  }
  return send(`${artifact}.tar`, await open());
}
