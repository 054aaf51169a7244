/** Worst first. */
export const STATES = ["Unhealthy", "NeedsApproval", "Stopped", "Progressing", "Healthy"] as const;

export type State = (typeof STATES)[number];

/** One object on the way to a cause. */
export interface Link {
  kind: string;
  name: string;
  /** In one word, for scripts. */
  reason: string;
  /** Follows the object's name. */
  message: string;
}

export interface Advice {
  text: string;
  command?: string;
}

/** The output that bears on a cause. */
export interface Evidence {
  task: string;
  attempt: number;
  container?: string;
  /** Absent until they have been fetched, or if they cannot be. */
  lines?: string[];
}

/** Why an object is where it is. This is what `why -o json` prints. */
export interface Explanation {
  kind: string;
  name: string;
  namespace?: string;
  state: State;
  /** The reason of the last link. */
  cause: string;
  /** From the object itself down to the root cause. */
  chain: Link[];
  details: string[];
  log?: Evidence;
  next: Advice[];
  /** Other root causes, which would hold it up once this one is mended. */
  others: Link[];
}

const LINKS_AT_EACH_END = 3;

/** A long chain's ends, with the number of links that lie between them. */
export function abridged(chain: readonly Link[]): (Link | number)[] {
  const between = chain.length - 2 * LINKS_AT_EACH_END;
  return between < 2
    ? [...chain]
    : [...chain.slice(0, LINKS_AT_EACH_END), between, ...chain.slice(-LINKS_AT_EACH_END)];
}
