// Whether a task listens where its route leads.

import { type SocketEntry, SocketState } from "../../../system/sockets.ts";
import type { TaskAccess } from "./actions.ts";
import type { Assignment } from "../state/assignment.ts";

/** Undefined without evidence. A task that listens nowhere may still be starting, or upgrading its data. */
export async function portFaultOf(
  access: TaskAccess,
  assignment: Assignment,
  port: number,
): Promise<string | undefined> {
  return faultAmong((await access.sockets?.(assignment)) ?? [], port);
}

function faultAmong(sockets: readonly SocketEntry[], port: number): string | undefined {
  const listening = sockets.filter(({ state }) => state === SocketState.listening);
  const open = new Set(listening.flatMap((each) => (each.isLoopback ? [] : each.port)));
  if (open.has(port)) return undefined;
  if (listening.some((each) => each.port === port)) {
    return `listens on port ${port} only at localhost, and has to listen at 0.0.0.0`;
  }
  const others = Array.from(open).toSorted((a, b) => a - b);
  return others.length === 0
    ? undefined
    : `listens on ${others.slice(0, 5).join(", ")}, and not on ${port}`;
}
