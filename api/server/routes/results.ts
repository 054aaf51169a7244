import { controllerOf, refInNamespace } from "../../objects/meta.ts";
import { type Pipeline, Pipelines } from "../../objects/pipeline.ts";
import { Runs } from "../../objects/run.ts";
import { type Task, Tasks } from "../../objects/task.ts";
import { resultFields } from "../../objects/task/status.ts";
import { object, string } from "../../schema/schema.ts";
import { ApiError } from "../../wire/status.ts";
import { bodyOf, json } from "../call.ts";
import type { Handler, Request } from "../request.ts";
import { latest } from "../resources/reads.ts";
import { success } from "../resources/verbs.ts";

const key = string("", { pattern: "^[0-9a-f]{64}$" });
const takeSchema = object("", { key }, ["key"]);
const keepSchema = object("", { key, ...resultFields }, ["key"]);

/** The Pipeline is absent for a Run that has been orphaned. */
async function stepOf({
  server,
  ref,
}: Request): Promise<{ task: Task; run: string; pipeline?: Pipeline }> {
  const task = await latest(server, Tasks, ref);
  const run = server.cache.get(Runs, refInNamespace(task, controllerOf(task)?.name ?? ""));
  if (run === undefined || task.spec.inputs === undefined) {
    throw new ApiError("NotFound", `task ${ref.name} is no step with inputs`);
  }
  const pipeline = server.cache.get(Pipelines, refInNamespace(task, run.spec.pipeline));
  return { task, run: run.metadata.name, pipeline };
}

/** A POST asks for the result with a key, and a PUT records one. */
export const resultRoutes: Record<string, Handler> = {
  async create(request) {
    const body = await bodyOf(request.call, takeSchema);
    const { task, pipeline } = await stepOf(request);
    return json({
      result: pipeline && (await request.server.results.take(pipeline, body.key, task)),
    });
  },
  async update(request) {
    const { key: given, ...result } = await bodyOf(request.call, keepSchema);
    const { task, run, pipeline } = await stepOf(request);
    if (pipeline !== undefined) {
      await request.server.results.keep(pipeline, given, task, { ...result, run });
    }
    return success({});
  },
};
