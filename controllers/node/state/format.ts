// Version 1 of the agent's state spells some of an assignment's keys in its own way.

import { getPath, type JsonObject, unsafeCast } from "../../../system/json.ts";
import type { Assignment } from "./assignment.ts";

type Spellings = readonly (readonly [inCode: string, onDisk: string])[];

const ASSIGNMENT: Spellings = [
  ["desiredState", "wish"],
  ["backoffCount", "streak"],
  ["pendingCleanup", "unretired"],
  ["pendingLogUpload", "unsent"],
];
const ATTEMPT: Spellings = [
  ["waitingReason", "hold"],
  ["termination", "ending"],
];
const HEALTH: Spellings = [
  ["lastProbeFailure", "complaint"],
  ["fatalProbeFailure", "verdict"],
];

export function toStored(assignment: Partial<Assignment>): unknown {
  return respell(assignment, (key, spellings) => spellings.find(([inCode]) => inCode === key)?.[1]);
}

export function fromStored(stored: unknown): Assignment {
  return unsafeCast<Assignment>(
    respell(stored, (key, spellings) => spellings.find(([, onDisk]) => onDisk === key)?.[0]),
  );
}

function respell(
  assignment: unknown,
  lookUp: (key: string, spellings: Spellings) => string | undefined,
): JsonObject {
  const renamed = (value: unknown, spellings: Spellings): JsonObject =>
    Object.fromEntries(
      Object.entries(value ?? {}).map(([key, item]) => [lookUp(key, spellings) ?? key, item]),
    );
  const attempt = renamed(getPath(assignment, ["attempt"]), ATTEMPT);
  if (attempt["health"] !== undefined) attempt["health"] = renamed(attempt["health"], HEALTH);
  return { ...renamed(assignment, ASSIGNMENT), attempt };
}
