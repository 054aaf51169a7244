import { Events } from "../../objects/event.ts";
import { Ingresses } from "../../objects/ingress.ts";
import { Runs } from "../../objects/run.ts";
import { siblingName, type Task, Tasks } from "../../objects/task.ts";
import { dataOf, pullSecretsOf, storedNameOf } from "../../objects/task/accessors.ts";
import type { DataSource } from "../../objects/task/references.ts";
import { Volumes } from "../../objects/volume.ts";
import { Label } from "../../objects/well-known.ts";
import { JOIN_PATH } from "../../wire/node-calls.ts";
import { pinnedValue } from "../../wire/selectors.ts";
import type { WatchCache } from "../storage/watch-cache.ts";
import type { Action } from "../target.ts";
import { rolesAllow } from "./roles.ts";
import { Group, isMaster, type User } from "./user.ts";

const READS = new Set(["get", "list", "watch"]);

export function allows(cache: WatchCache, user: User, action: Action): boolean {
  if (isMaster(user)) return true;
  if (user.groups.includes(Group.joiners)) return action.path === JOIN_PATH;
  if (isOpenToAll(action)) return true;
  if (user.node !== undefined) return nodeMay(cache, user.node, action);
  if (user.run !== undefined) return runMay(cache, user.run, action);
  // The node's own API goes on to check the caller's right to each task that it touches.
  if (routeOf(action) === "nodes/proxy") {
    return action.verb !== "get" || rolesAllow(cache, user, { ...action, subresource: undefined });
  }
  return rolesAllow(cache, user, action);
}

/** What any client needs in order to find its way. */
function isOpenToAll({ verb, path, group, resource }: Action): boolean {
  if (path !== undefined) return verb === "get" && /^\/(version|api|apis|openapi)(\/|$)/.test(path);

  return group === "authorization.k8s.io" && resource === "selfsubjectaccessreviews";
}

function routeOf({ group, resource, subresource }: Action): string {
  return [group, resource, subresource].filter(Boolean).join("/");
}

/** An agent sees the work that is bound to it, and what every node needs to route traffic. */
function nodeMay(cache: WatchCache, node: string, action: Action): boolean {
  const { verb, namespace, name = "", fields = [] } = action;
  const reads = READS.has(verb);
  const listsOwn =
    (verb === "list" || verb === "watch") && pinnedValue(fields, "status.nodeName") === node;
  const task = cache.get(Tasks, { namespace, name });
  const ownsTask = task?.status.nodeName === node;
  const ownTasks = (): Task[] =>
    cache.onNode(Tasks, node).filter(({ metadata }) => metadata.namespace === namespace);
  const names = (source: DataSource): boolean =>
    ownTasks().some(({ spec }) =>
      dataOf(spec).some(
        (data) => data.source === source && storedNameOf(spec, source, data.name) === name,
      ),
    );

  switch (routeOf(action)) {
    case "nodes":
    case "services":
    case "endpoints":
    case "networking.k8s.io/ingresses":
      return reads;
    case "nodes/status":
    case "nodes/tunnel":
    case "nodes/token":
      return name === node;

    case "events":
      if (verb === "get" || verb === "update") {
        return cache.get(Events, { namespace, name })?.source?.host === node;
      }
      return verb === "create" && (namespace === "default" || ownTasks().length > 0);
    case "configmaps":
      return verb === "get" && names("config");
    case "secrets":
      return (
        (verb === "get" &&
          (names("secrets") ||
            ownTasks().some(({ spec }) => pullSecretsOf(spec).includes(name)))) ||
        (reads &&
          namespace !== undefined &&
          cache
            .list(Ingresses, namespace)
            .some(({ spec }) => spec.tls?.some(({ secretName }) => secretName === name)))
      );
    case "orchctl.dev/tasks":
      return listsOwn || (verb === "get" && ownsTask);
    case "orchctl.dev/tasks/status":
    case "orchctl.dev/tasks/inputs":
    case "orchctl.dev/tasks/token":
      return ownsTask;
    case "orchctl.dev/tasks/log":
      return (
        verb === "update" &&
        (ownsTask || (task?.status.history ?? []).some(({ nodeName }) => nodeName === node))
      );
    case "orchctl.dev/tasks/artifacts":
      if (verb === "update") return ownsTask;
      return (
        verb === "get" &&
        ownTasks().some((own) =>
          own.spec.fetch?.some(({ from }) => siblingName(own, from) === name),
        )
      );
    case "orchctl.dev/volumes":
      return listsOwn;
    case "orchctl.dev/volumes/status":
      return cache.get(Volumes, { namespace, name })?.status.nodeName === node;
    default:
      return false;
  }
}

/** A task's token sees its own pipeline, starts it, and uses its objects. */
function runMay(cache: WatchCache, run: NonNullable<User["run"]>, action: Action): boolean {
  const { verb, namespace, name, labels = [] } = action;
  if (namespace !== run.namespace) return false;
  const ref = { namespace, name: name ?? "" };
  const listsOwn =
    (verb === "list" || verb === "watch") && pinnedValue(labels, Label.pipeline) === run.pipeline;

  switch (routeOf(action)) {
    case "orchctl.dev/pipelines":
      return READS.has(verb) && name === run.pipeline;
    case "orchctl.dev/pipelines/start":
    case "orchctl.dev/pipelines/objects":
      return name === run.pipeline;
    case "orchctl.dev/runs/objects":
      return name === run.name;
    case "orchctl.dev/runs":
      return listsOwn || (verb === "get" && cache.get(Runs, ref)?.spec.pipeline === run.pipeline);
    case "orchctl.dev/tasks":
    case "orchctl.dev/tasks/log":
      return (
        listsOwn ||
        (verb === "get" &&
          cache.get(Tasks, ref)?.metadata.labels?.[Label.pipeline] === run.pipeline)
      );
    default:
      return false;
  }
}
