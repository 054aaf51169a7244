// The routes beyond the generic verbs: logs, streams, triggers, credentials and discovery.

import { type Definition, resourceOf } from "../../objects/definition.ts";
import { getOwn } from "../../../system/json.ts";
import type { Handler } from "../request.ts";
import { genericRoutes } from "../resources/verbs.ts";
import { issueRunToken, issueServiceAccountToken, renewNodeToken } from "./credentials.ts";
import { getArtifact, getClusterBackup, getInputs, objectRoutes, putArtifact } from "./data.ts";
import { taskFileRoutes, volumeFileRoutes } from "./files.ts";
import { getLog, putLog } from "./logs.ts";
import { connectNode, nodeProxyRoutes } from "./nodes.ts";
import { resultRoutes } from "./results.ts";
import { exec, portCheck, portForward } from "./streams.ts";
import { approve, start } from "./triggers.ts";

type Routes = Record<string, Record<string, Handler>>;

/** What some built-in kinds have beyond the generic routes, by subresource and then by verb. */
const SPECIAL: Record<string, Routes> = {
  "tasks.orchctl.dev": {
    log: { get: getLog, update: putLog },
    // The same by another name, which tells an agent that this server reads logs with times.
    timedlog: { update: putLog },
    exec: { create: exec },
    portforward: { create: portForward },
    portcheck: { get: portCheck },
    approve: { create: approve },
    artifacts: { get: getArtifact, update: putArtifact },
    results: resultRoutes,
    backup: { get: getClusterBackup },
    files: taskFileRoutes,
    inputs: { get: getInputs },
    token: { create: issueRunToken },
  },
  "pipelines.orchctl.dev": { start: { create: start }, objects: objectRoutes },
  "runs.orchctl.dev": { objects: objectRoutes },
  "volumes.orchctl.dev": { files: volumeFileRoutes },
  nodes: {
    tunnel: { get: connectNode },
    token: { create: renewNodeToken },
    proxy: nodeProxyRoutes,
  },
  serviceaccounts: { token: { create: issueServiceAccountToken } },
};

export function routesOf(definition: Definition): Routes {
  return { ...genericRoutes(definition), ...getOwn(SPECIAL, resourceOf(definition)) };
}
