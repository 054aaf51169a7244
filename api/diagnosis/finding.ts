import type { ApiObject } from "../objects/meta.ts";
import { DEFAULT_NAMESPACE } from "../objects/well-known.ts";
import type { Advice, Evidence, State } from "./explanation.ts";

/** Another object that may be the cause. */
export interface RelatedObject {
  to: ApiObject;
  /** Replaces the finding's message when the chain of causes goes this way. */
  message?: string;
}

/** The state of one object. It is the root cause unless a related object is at least as unhealthy. */
export interface Finding {
  state: State;
  reason: string;
  message: string;
  related?: RelatedObject[];
  details?: string[];
  log?: Evidence;
  next?: Advice[];
}

export function unhealthy(reason: string, message: string, ...next: Advice[]): Finding {
  return { state: "Unhealthy", reason, message, next };
}

export function progressing(reason: string, message: string, related?: RelatedObject[]): Finding {
  return { state: "Progressing", reason, message, related };
}

export function healthy(reason: string, message: string): Finding {
  return { state: "Healthy", reason, message };
}

/** A command as it is typed for the namespace of `neighbour`. */
export function commandLine(neighbour: ApiObject, words: string): string {
  const { namespace = DEFAULT_NAMESPACE } = neighbour.metadata;
  const flag = namespace === DEFAULT_NAMESPACE ? "" : ` -n ${namespace}`;
  return `orchctl ${words}${flag}`;
}

export function command(text: string, neighbour: ApiObject, words: string): Advice {
  return { text, command: commandLine(neighbour, words) };
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}
