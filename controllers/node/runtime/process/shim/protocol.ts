// What an agent and its shim say to each other, as JSON lines on the shim's standard streams.

export interface StartRequest {
  /** The task's own folder, which also names it. */
  folder: string;
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  /** How long output may keep coming once the command has exited. */
  maxDrainMs: number;
}

/** The task's status file has changed. The first for a folder answers its request. */
export interface Notice {
  folder: string;
  /** No more notices will come for it. */
  last?: boolean;
  /** The task was not started. With `transient`, the fault is the node's, and it may be asked for again. */
  error?: { message: string; transient: boolean };
}
