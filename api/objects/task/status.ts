import { time } from "../../schema/scalars.ts";
import {
  array,
  boolean,
  count,
  described,
  enumOf,
  type Infer,
  integer,
  map,
  object,
  string,
  strings,
} from "../../schema/schema.ts";
import { conditionSchema } from "../meta.ts";
import { detailsSchema } from "../reasons.ts";
import { protocolSchema } from "./container.ts";
import { pinsSchema } from "./images.ts";

const PHASES = [
  "Pending",
  "Scheduled",
  "Running",
  "Completed",
  "Failed",
  "Skipped",
  "Stopped",
] as const;

export type Phase = (typeof PHASES)[number];

/** The legal moves. A task returns to Pending when it is changed, restarted or replaced. */
const MOVES: Record<Phase, readonly Phase[]> = {
  Pending: ["Scheduled", "Completed", "Failed", "Skipped", "Stopped"],
  Scheduled: ["Running", "Completed", "Failed", "Stopped", "Pending"],
  Running: ["Completed", "Failed", "Stopped", "Pending"],
  Completed: ["Pending"],
  Failed: ["Pending"],
  Skipped: ["Pending"],
  Stopped: ["Pending"],
};

export function mayMove(from: Phase, to: Phase): boolean {
  return from === to || MOVES[from].includes(to);
}

/** On a node, and holding its resources. */
export function isActive(phase: Phase): boolean {
  return phase === "Scheduled" || phase === "Running";
}

export function isFinished(phase: Phase): boolean {
  return phase !== "Pending" && !isActive(phase);
}

export const HISTORY_LENGTH = 10;

const endedAttemptSchema = object(
  "An attempt that has ended.",
  {
    attempt: count("Its number, from 1."),
    nodeName: string("Where it ran."),
    exitCode: integer("Absent if it never started, or its end was not seen."),
    reason: string("Why it ended, in one word."),
    message: string("Why it ended, for people."),
    details: detailsSchema,
    startedAt: time("When it started."),
    finishedAt: time("When it ended."),
  },
  ["attempt", "nodeName", "reason"],
);

const publishedPortSchema = object(
  "",
  {
    containerPort: count("The task's port."),
    hostPort: count("The node's port."),
    hostIP: string("The node's address."),
    protocol: protocolSchema,
  },
  ["containerPort", "hostPort"],
);

const artifactSchema = object(
  "",
  {
    name: string("Its name."),
    size: count("Its archive's bytes."),
    sha256: string("Its archive's checksum."),
  },
  ["name", "size", "sha256"],
);

export const resultFields = {
  outputs: map("What it wrote to $ORCH_OUTPUT.", string("")),
  artifacts: array("The artifacts that it saved.", artifactSchema),
};

export const taskStatusSchema = object(
  "What has become of the task.",
  {
    phase: enumOf("Pending, Scheduled and Running, then one of the others.", PHASES),
    reason: string("Why it is in this phase, in one word."),
    message: string("Why it is in this phase, for people."),
    details: detailsSchema,
    nodeName: string("The node that it is bound to."),
    binding: count("How many times it has been bound to a node."),
    reserved: object(
      "What the binding holds on the node.",
      {
        cpu: count("Thousandths of a core."),
        memory: count("Bytes."),
        disk: count("Bytes."),
        hostPorts: strings("PROTOCOL/PORT/ADDRESS."),
        gpus: strings("The numbers of its GPUs."),
      },
      ["cpu", "memory", "disk"],
    ),
    ready: boolean("Whether it is running and passes its readiness probe."),
    attempts: count("The number of the latest attempt."),
    retriesUsed: count("Failed attempts that count against `retries`."),
    exitCode: integer("Of the latest attempt, once it has ended."),
    scheduledAt: time("When it was bound."),
    pullMs: count("How long its images took to pull."),
    startedAt: time("When the latest attempt started."),
    finishedAt: time("When it finished."),
    nextAttemptAt: time("When the back-off ends."),
    containerID: string("The latest attempt's container."),
    images: described("For a task of a rollout, the exact images that it runs.", pinsSchema),
    healthcheckSeconds: count(
      "If its image's HEALTHCHECK decides its readiness, how long that gives it to pass.",
    ),
    keptPaths: strings(
      "What a service's image declares with VOLUME, and a Volume or hostPath keeps.",
    ),
    unkeptPaths: strings("What a service's image declares with VOLUME, and no Volume keeps."),
    address: string("The IP address that it listens on."),
    ports: array("Its published ports.", publishedPortSchema),
    ...resultFields,
    maskedOutputs: strings("The outputs that held a secret, and have *** in its place."),
    conditions: array("Scheduled, Ready and Complete.", conditionSchema),
    observedGeneration: integer("The generation that this status is about."),
    history: array(`The last ${HISTORY_LENGTH} attempts that have ended.`, endedAttemptSchema),
  },
  ["phase"],
);

export type TaskStatus = Infer<typeof taskStatusSchema>;
export type EndedAttempt = Infer<typeof endedAttemptSchema>;
export type PublishedPort = Infer<typeof publishedPortSchema>;
export type SavedArtifact = Infer<typeof artifactSchema>;

/** The status of a task that is on no node: only its past is kept. */
export function unbound(status: TaskStatus, observedGeneration: number | undefined): TaskStatus {
  const { binding, attempts, history } = status;
  const retriesUsed =
    observedGeneration === status.observedGeneration ? status.retriesUsed : undefined;
  return {
    phase: "Pending",
    ready: false,
    binding,
    attempts,
    retriesUsed,
    history,
    observedGeneration,
  };
}

/** The warning for outputs that masking has changed, if there are any. */
export function describeMasking(keys: readonly string[] = []): string | undefined {
  if (keys.length === 0) return undefined;
  const shown = keys.slice(0, 5).join(", ") + (keys.length > 5 ? " and more" : "");
  return `a secret was masked as *** in output ${shown}`;
}

const MOST_TELLING_FIRST: readonly Phase[] = [
  "Failed",
  "Running",
  "Scheduled",
  "Pending",
  "Stopped",
  "Completed",
  "Skipped",
];

/** The phase of several tasks taken as one. */
export function phaseOfAll(phases: readonly (Phase | undefined)[]): Phase | undefined {
  return MOST_TELLING_FIRST.find((phase) => phases.includes(phase));
}
