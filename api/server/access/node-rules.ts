import { getOwn } from "../../../system/json.ts";
import { Events } from "../../objects/event.ts";
import { Images } from "../../objects/image.ts";
import { Ingresses, tlsEntriesOf } from "../../objects/ingress.ts";
import { projectLoginOf, siblingName, type Task, Tasks } from "../../objects/task.ts";
import {
  artifactsWantedBy,
  clusterImagesOf,
  dataOf,
  pullSecretsOf,
  storedNameOf,
} from "../../objects/task/accessors.ts";
import type { DataSource } from "../../objects/task/references.ts";
import { isActive } from "../../objects/task/status.ts";
import { Volumes } from "../../objects/volume.ts";
import { DEFAULT_NAMESPACE } from "../../objects/well-known.ts";
import { pinnedValue } from "../../wire/selectors.ts";
import { WatchCache } from "../storage/watch-cache.ts";
import type { Action } from "../target.ts";
import { routeOf } from "./roles.ts";

interface NodeRequest extends Action {
  cache: WatchCache;
  node: string;
  name: string;
}

type Test = (request: NodeRequest) => boolean;

const always: Test = () => true;
const READ_ALL = { get: always, list: always, watch: always };
const LIST_OWN = { list: selectsOwn, watch: selectsOwn };

/**
 * By route and then by verb, where `*` is any. An agent sees the work that is bound to it, and what
 * every node needs to route traffic.
 */
const RULES: Record<string, Record<string, Test>> = {
  nodes: READ_ALL,
  "nodes/status": { "*": isItself },
  "nodes/tunnel": { "*": isItself },
  "nodes/token": { "*": isItself },
  services: READ_ALL,
  endpoints: READ_ALL,
  namespaces: READ_ALL,
  "networking.k8s.io/ingresses": READ_ALL,
  "networking.k8s.io/networkpolicies": READ_ALL,
  "orchctl.dev/acmecertificates": READ_ALL,
  // A new one has no name yet, so admission checks that.
  "orchctl.dev/addressmaps": { ...READ_ALL, create: always, update: isItself, delete: isItself },
  events: { create: hasWorkIn, get: isOwnEvent, update: isOwnEvent },
  configmaps: { get: (request) => isUsedByOwnTask(request, "config") },
  secrets: {
    get: (request) =>
      isUsedByOwnTask(request, "secrets") || isOwnPullSecret(request) || isCertificate(request),
    list: isCertificate,
    watch: isCertificate,
  },
  "orchctl.dev/tasks": { ...LIST_OWN, get: isOwnTask },
  "orchctl.dev/tasks/status": { "*": isOwnTask },
  "orchctl.dev/tasks/inputs": { "*": isOwnTask },
  "orchctl.dev/tasks/results": { "*": isOwnTask },
  "orchctl.dev/tasks/backup": { get: isOwnTask },
  "orchctl.dev/tasks/token": { "*": isOwnTask },
  "orchctl.dev/tasks/log": { update: (request) => isOwnTask(request) || hasRunHere(request) },
  // The task may have been deleted, so the handler checks where it ran.
  "orchctl.dev/tasks/timedlog": { update: always },
  "orchctl.dev/tasks/artifacts": { update: isOwnTask, get: isFetchedByOwnTask },
  "orchctl.dev/images": { get: (request) => ownImages(request).includes(request.name) },
  "orchctl.dev/content": { get: isContentOfOwnTask, create: storesImage, update: storesImage },
  "orchctl.dev/volumes": LIST_OWN,
  "orchctl.dev/volumes/status": { "*": isOwnVolume },
};

export function nodeMay(cache: WatchCache, node: string, action: Action): boolean {
  const byVerb = getOwn(RULES, routeOf(action));
  const test = getOwn(byVerb, action.verb) ?? byVerb?.["*"];
  return test?.({ ...action, cache, node, name: action.name ?? "" }) ?? false;
}

function ownTasks({ cache, node, namespace }: NodeRequest): Task[] {
  return cache.onNode(Tasks, node).filter(({ metadata }) => metadata.namespace === namespace);
}

function isItself({ node, name }: NodeRequest): boolean {
  return name === node;
}

function selectsOwn({ node, fields = [] }: NodeRequest): boolean {
  return pinnedValue(fields, "status.nodeName") === node;
}

function isOwnTask(request: NodeRequest): boolean {
  return request.cache.get(Tasks, request)?.status.nodeName === request.node;
}

function hasRunHere(request: NodeRequest): boolean {
  const history = request.cache.get(Tasks, request)?.status.history ?? [];
  return history.some(({ nodeName }) => nodeName === request.node);
}

function isOwnVolume(request: NodeRequest): boolean {
  return request.cache.get(Volumes, request)?.status.nodeName === request.node;
}

function isOwnEvent(request: NodeRequest): boolean {
  return request.cache.get(Events, request)?.source?.host === request.node;
}

/** Events about the node itself go to the default namespace. */
function hasWorkIn(request: NodeRequest): boolean {
  return request.namespace === DEFAULT_NAMESPACE || ownTasks(request).length > 0;
}

function isUsedByOwnTask(request: NodeRequest, source: DataSource): boolean {
  return ownTasks(request).some(({ spec }) =>
    dataOf(spec).some(
      (data) => data.source === source && storedNameOf(spec, source, data.name) === request.name,
    ),
  );
}

function isOwnPullSecret(request: NodeRequest): boolean {
  return ownTasks(request).some(
    (task) =>
      pullSecretsOf(task.spec).includes(request.name) || projectLoginOf(task) === request.name,
  );
}

function ownImages(request: NodeRequest): string[] {
  return ownTasks(request).flatMap(({ spec }) => clusterImagesOf(spec));
}

function isContentOfOwnTask(request: NodeRequest): boolean {
  const { cache, namespace, name: digest } = request;
  const layers = ownImages(request)
    .flatMap((name) => cache.get(Images, { namespace, name })?.status.variants ?? [])
    .flatMap(({ content }) => (content ? [content.config, ...content.layers] : []));
  return (
    layers.some((layer) => layer.digest === digest) ||
    ownTasks(request).some(
      ({ spec }) =>
        spec.imageJob?.build?.context.includes(digest) ||
        spec.volumes?.some(({ files }) => files?.content.includes(digest)),
    )
  );
}

function storesImage(request: NodeRequest): boolean {
  return ownTasks(request).some(
    ({ spec, status }) => spec.imageJob !== undefined && isActive(status.phase),
  );
}

function isCertificate({ cache, namespace, name }: NodeRequest): boolean {
  const ingresses = namespace === undefined ? [] : cache.list(Ingresses, namespace);
  return ingresses.flatMap(tlsEntriesOf).some(({ secretName }) => secretName === name);
}

function isFetchedByOwnTask(request: NodeRequest): boolean {
  return ownTasks(request).some((own) =>
    artifactsWantedBy(own.spec).some(({ from }) => siblingName(own, from) === request.name),
  );
}
