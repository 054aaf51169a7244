export const LOOP_NAMES = [
  "scheduler",
  "pipeline",
  "deployment",
  "daemonset",
  "image",
  "release",
  "endpoints",
  "certificate",
  "backup",
  "notifier",
  "node",
  "gc",
] as const;

export type LoopName = (typeof LOOP_NAMES)[number];
