import { getOwn } from "../../../system/json.ts";
import { Runs } from "../../objects/run.ts";
import { Tasks } from "../../objects/task.ts";
import { Label } from "../../objects/well-known.ts";
import { pinnedValue } from "../../wire/selectors.ts";
import { WatchCache } from "../storage/watch-cache.ts";
import type { Action } from "../target.ts";
import { routeOf } from "./roles.ts";
import type { User } from "./user.ts";

interface RunRequest extends Action {
  cache: WatchCache;
  run: NonNullable<User["run"]>;
  name: string;
}

type Test = (request: RunRequest) => boolean;

const LIST_OWN = { list: selectsOwn, watch: selectsOwn };

/** By route and then by verb, where `*` is any. A step's token sees its own pipeline, starts it, and uses its objects. */
const RULES: Record<string, Record<string, Test>> = {
  "orchctl.dev/pipelines": { get: isOwnPipeline, list: isOwnPipeline, watch: isOwnPipeline },
  "orchctl.dev/pipelines/start": { "*": isOwnPipeline },
  "orchctl.dev/pipelines/objects": { "*": isOwnPipeline },
  "orchctl.dev/runs": { ...LIST_OWN, get: isRunOfOwnPipeline },
  "orchctl.dev/runs/objects": { "*": ({ name, run }) => name === run.name },
  "orchctl.dev/tasks": { ...LIST_OWN, get: isTaskOfOwnPipeline },
  "orchctl.dev/tasks/log": { ...LIST_OWN, get: isTaskOfOwnPipeline },
};

export function runMay(cache: WatchCache, run: RunRequest["run"], action: Action): boolean {
  if (action.namespace !== run.namespace) return false;
  const byVerb = getOwn(RULES, routeOf(action));
  const test = getOwn(byVerb, action.verb) ?? byVerb?.["*"];
  return test?.({ ...action, cache, run, name: action.name ?? "" }) ?? false;
}

function isOwnPipeline({ name, run }: RunRequest): boolean {
  return name === run.pipeline;
}

function selectsOwn({ labels = [], run }: RunRequest): boolean {
  return pinnedValue(labels, Label.pipeline) === run.pipeline;
}

function isRunOfOwnPipeline(request: RunRequest): boolean {
  return request.cache.get(Runs, request)?.spec.pipeline === request.run.pipeline;
}

function isTaskOfOwnPipeline(request: RunRequest): boolean {
  const labels = request.cache.get(Tasks, request)?.metadata.labels;
  return labels?.[Label.pipeline] === request.run.pipeline;
}
