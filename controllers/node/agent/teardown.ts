import { clusterImageOf } from "../../../api/objects/task/images.ts";
import type { Clock } from "../../../system/clock.ts";
import { abortable } from "../../../system/lifetime.ts";
import type { Logger } from "../../../system/log.ts";
import { stopEdge } from "../edge/client.ts";
import { RuntimeDown } from "../runtime/actions.ts";
import type { Runtime } from "../runtime/runtime.ts";
import { type Assignment, isLive } from "../state/assignment.ts";
import { graceMsOf, type RuntimeName, runtimeOf } from "../../../api/objects/task/accessors.ts";
import { DockerRuntime } from "../runtime/docker/docker-runtime.ts";
import { Engine, ignoring } from "../runtime/docker/engine.ts";
import { ImageCache } from "../runtime/docker/images.ts";
import { Folders } from "../runtime/folders.ts";
import { removeBridge } from "../network/bridge.ts";
import { clearKernel } from "../network/kernel.ts";
import { ProcessRuntime } from "../runtime/process/process-runtime.ts";
import type { AgentState } from "../state/agent-state.ts";
import { containerRefOf } from "./context.ts";

/** Undoes what an agent that is not running has done to its machine. Its folder, with any Volumes, stays. */
export async function teardown(
  state: AgentState,
  { clock, log, dockerHost }: { clock: Clock; log: Logger; dockerHost: string | undefined },
): Promise<void> {
  const folders = new Folders(state.folder);
  const engine = new Engine(clock, dockerHost);
  const docker = dockerForCleanup(engine, state, { clock, log });
  const host = new ProcessRuntime({
    clock,
    folderOf: (ref) => folders.attempt(ref),
    homeOf: () => undefined,
    env: {},
  });
  const live = state.load().filter(isLive);
  const liveOn = (name: RuntimeName): Assignment[] =>
    live.filter(({ task }) => runtimeOf(task.spec) === name);
  const stopAll = (name: RuntimeName, runtime: Runtime): Promise<unknown> =>
    Promise.all(
      liveOn(name).map((each) =>
        runtime.stop(containerRefOf(each), graceMsOf(each.task.spec), abortable().signal),
      ),
    );

  await stopEdge(state.folder);
  await Promise.all([stopAll("process", host), stopAll("job", host)]);
  try {
    await stopAll("docker", docker);
    await docker.containers.sweep(() => false);
    // Sandboxes are free only once those who were in them have gone.
    await docker.containers.sweep(() => false);
    await removeBridge(engine, state.id);
    await removeClusterImages(engine, state);
  } catch (error) {
    if (!(error instanceof RuntimeDown)) throw error;
    if (liveOn("docker").length > 0) {
      log.warn({ error: error.message }, "this agent's containers could not be removed");
    }
  }
  await clearKernel(state.id);
}

/** A runtime that stops and removes things, and starts none. */
export function dockerForCleanup(
  engine: Engine,
  state: AgentState,
  { clock, log }: { clock: Clock; log: Logger },
): DockerRuntime {
  const attach = (): never => {
    throw new Error("nothing is started here");
  };
  const images = new ImageCache(engine, clock, state);
  return new DockerRuntime({ engine, images, clock, log, agentId: state.id, attach });
}

/** Nothing but this agent can name them. The builder's cache stays, so building them again is quick. */
export async function removeClusterImages(engine: Engine, state: AgentState): Promise<void> {
  for (const tag of Object.keys(state.get("pulled") ?? {})) {
    if (clusterImageOf(tag) === undefined) continue;
    await ignoring(
      [404, 409],
      engine.call((docker) => docker.getImage(tag).remove()),
    );
  }
}
