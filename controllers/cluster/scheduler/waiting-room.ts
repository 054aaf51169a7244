import { keyOf, managerOf } from "../../../api/objects/meta.ts";
import type { Task } from "../../../api/objects/task.ts";
import {
  hostPortsOf,
  requestsOf,
  runtimeOf,
  volumesOf,
} from "../../../api/objects/task/reading.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { byText } from "../../../system/json.ts";
import { groupOf } from "./books.ts";

export interface Ticket {
  key: string;
  priority: number;
  created: string;
  order: number;
}

/** Tasks that fit exactly the same nodes: if the first does not fit, none does. */
export interface Line {
  shape: string;
  group: { id: string; limit: number } | undefined;
  /** Sorted, with the next to be placed last. */
  tickets: Ticket[];
  /** Why the first could not be placed. */
  blocked: { reason: string; message: string } | undefined;
  /** Whether anything relevant has changed since then. */
  worthTrying: boolean;
}

/** Negative if `a` goes first: by priority, then age, then place in its file. */
export function compareTickets(a: Ticket, b: Ticket): number {
  return (
    b.priority - a.priority ||
    byText(a.created, b.created) ||
    a.order - b.order ||
    byText(a.key, b.key)
  );
}

function shapeOf(task: Task): string {
  const { spec, metadata } = task;
  const volumes = volumesOf(spec);
  return JSON.stringify([
    runtimeOf(spec),
    requestsOf(spec),
    hostPortsOf(spec),
    spec.nodeName,
    spec.nodeSelector,
    spec.nodeRequirements,
    spec.tolerations,
    volumes.length > 0 && [metadata.namespace, volumes],
    groupOf(task),
    managerOf(task)?.kind === "DaemonSet",
  ]);
}

/** The tasks that wait only for a node. */
export class WaitingRoom {
  readonly lines = new Map<string, Line>();
  readonly #places = new Map<string, { line: Line; ticket: Ticket; spec: string }>();

  /** Returns its line. */
  enter(task: Task): Line {
    const { metadata, spec } = task;
    const key = keyOf(metadata);
    const version = `${metadata.uid}/${metadata.generation}`;
    const place = this.#places.get(key);
    if (place?.spec === version) return place.line;
    this.leave(key);

    const shape = shapeOf(task);
    const line = this.lines.get(shape) ?? {
      shape,
      group: groupOf(task),
      tickets: [],
      blocked: undefined,
      worthTrying: true,
    };
    const ticket = {
      key,
      priority: spec.priority ?? 0,
      created: metadata.creationTimestamp,
      order: Number(metadata.annotations?.[Annotation.order] ?? 0),
    };
    line.tickets.splice(indexFor(line.tickets, ticket), 0, ticket);
    this.lines.set(shape, line);
    this.#places.set(key, { line, ticket, spec: version });
    return line;
  }

  leave(key: string): void {
    const place = this.#places.get(key);
    if (place === undefined) return;
    const { line, ticket } = place;
    this.#places.delete(key);
    line.tickets.splice(indexFor(line.tickets, ticket), 1);
    if (line.tickets.length === 0) this.lines.delete(line.shape);
  }

  lineOf(key: string): Line | undefined {
    return this.#places.get(key)?.line;
  }

  /** Room has been made, or a node or volume has changed. */
  reopen(): void {
    for (const line of this.lines.values()) line.worthTrying = true;
  }
}

/** The first index whose ticket does not go after `ticket`. */
function indexFor(tickets: readonly Ticket[], ticket: Ticket): number {
  let [low, high] = [0, tickets.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (compareTickets(tickets[middle] ?? ticket, ticket) > 0) low = middle + 1;
    else high = middle;
  }
  return low;
}
