import { stripVTControlCharacters } from "node:util";
import type { Client } from "../client/client.ts";
import type { Kind } from "../objects/definition.ts";
import type { ApiObject } from "../objects/meta.ts";
import { Namespaces } from "../objects/namespace.ts";
import { Nodes } from "../objects/node.ts";
import { ApiError, ignoreErrors } from "../wire/status.ts";
import { collect } from "../../system/bytes.ts";
import { readLog } from "../client/logs.ts";
import { diagnose } from "./diagnose.ts";
import { SNAPSHOT_KINDS } from "./examiners.ts";
import type { Explanation } from "./explanation.ts";
import { ClusterSnapshot } from "./snapshot.ts";

const LAST_LINES = 8;
const MAX_LINE_LENGTH = 400;
const LOG_WAIT_MS = 3000;

export async function readSnapshot(
  client: Client,
  namespace: string | undefined,
  now: number = Date.now(),
): Promise<ClusterSnapshot> {
  const read = async (kind: Kind): Promise<[Kind, ApiObject[]][]> => {
    // What is in no namespace depends on nothing that is in one.
    if (kind.namespaced && namespace === undefined) return [];
    // A server of an earlier release lacks some kinds.
    const list = await ignoreErrors(["Forbidden", "NotFound"], client.list(kind, { namespace }));
    return list === undefined ? [] : [[kind, list.items]];
  };
  // Policies select Namespaces by their labels.
  const kinds = [...SNAPSHOT_KINDS, Namespaces].filter((kind) => kind !== Nodes);
  const lists = await Promise.all(kinds.map(read));
  // Nodes last: one is marked as lost before its tasks are, so no task then blames a node that seems well.
  return new ClusterSnapshot([...lists.flat(), ...(await read(Nodes))], now);
}

/** Explains `subject` as the snapshot has it, which may be later, with the last lines of the task at fault. */
export async function fetchAndDiagnose(
  client: Client,
  subject: ApiObject,
  snapshot: ClusterSnapshot,
): Promise<Explanation> {
  const { namespace } = subject.metadata;
  const explanation = diagnose(snapshot.latest(subject) ?? subject, snapshot);
  if (explanation.log === undefined || explanation.log.lines !== undefined) return explanation;
  const { task, attempt, container } = explanation.log;
  const patience = AbortSignal.timeout(LOG_WAIT_MS);
  try {
    const query = { attempt, container, tailLines: LAST_LINES };
    const text = await collect(await readLog(client, { namespace, name: task }, query, patience));
    return { ...explanation, log: { ...explanation.log, lines: linesOf(text.toString()) } };
  } catch (error) {
    // The cause stands without its log, which may be on a node that is down.
    if (error instanceof ApiError || patience.aborted) return explanation;
    throw error;
  }
}

function linesOf(text: string): string[] {
  const plain = stripVTControlCharacters(text).trimEnd();
  return plain === ""
    ? []
    : plain
        .split(/\r?\n/)
        .map((line) => line.slice(line.lastIndexOf("\r") + 1).slice(0, MAX_LINE_LENGTH));
}
