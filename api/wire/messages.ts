// The protocol that clients, servers and agents share: paths, errors, selectors, patches and the
// tunnel.

import type { Duplex } from "node:stream";
import type { Bytes } from "../../system/bytes.ts";
import type { Cell, Kind } from "../objects/definition.ts";
import type { ApiObject, Metadata } from "../objects/meta.ts";

export type Method = "GET" | "POST" | "PUT" | "PATCH" | "DELETE";

export type Query = Record<string, string | number | boolean | readonly string[] | undefined>;

export interface Request {
  method: Method;
  path: string;
  query?: Query;
  /** Names are in lower case. */
  headers?: Record<string, string>;
  body?: unknown;
  /** A streamed body, opened anew for each server that is tried. */
  upload?: () => Bytes;
  signal?: AbortSignal;
  onWarning?: (warning: string) => void;
}

/** Carries requests to a server, over HTTPS or within its process. Every failure is an ApiError. */
export interface Transport {
  json(request: Request): Promise<unknown>;
  events(request: Request): Promise<AsyncIterable<WatchEvent>>;
  bytes(request: Request): Promise<Bytes>;
  /** Turns the connection into a raw two-way stream. */
  upgrade(request: Request): Promise<Duplex>;
}

export interface WatchEvent<T = ApiObject> {
  /** A bookmark's object has only a resource version. */
  type: "ADDED" | "MODIFIED" | "DELETED" | "BOOKMARK";
  object: T;
}

export interface ListMetadata {
  resourceVersion: string;
  continue?: string;
  remainingItemCount?: number;
  /** Changes when the store is restored, which makes earlier resource versions meaningless. */
  epoch?: string;
}

export interface List<T> {
  metadata: ListMetadata;
  items: T[];
}

export interface Table {
  metadata: ListMetadata;
  columnDefinitions: { name: string; priority: number }[];
  rows: { cells: Cell[]; object: { metadata: Metadata } }[];
}

export const MediaType = {
  json: "application/json",
  mergePatch: "application/merge-patch+json",
  jsonPatch: "application/json-patch+json",
  strategicPatch: "application/strategic-merge-patch+json",
  table: "application/json;as=Table;v=v1;g=meta.k8s.io",
} as const;

/** `LEASE TRANSITIONS`. The write is refused once that Lease has been taken again. */
export const LEADER_HEADER = "orchctl-leader";

/** `NAMESPACE/NAME` of a Release. An administrator's request then has only the rights of its maker. */
export const AS_MAKER_HEADER = "orchctl-as-maker-of";

/** A quiet watch gets a bookmark this often, so that a dead one can be told from it. */
export const BOOKMARK_INTERVAL_MS = 5000;

export function rootOf(apiVersion: string): string {
  return apiVersion.includes("/") ? `/apis/${apiVersion}` : `/api/${apiVersion}`;
}

export function pathOf(
  kind: Kind,
  { namespace, name }: { namespace?: string; name?: string } = {},
  ...subresource: string[]
): string {
  const scope = kind.namespaced && namespace !== undefined ? ["namespaces", namespace] : [];
  const segments = [...scope, kind.plural, ...(name === undefined ? [] : [name]), ...subresource];
  return `${rootOf(kind.apiVersion)}/${segments.map(encodeURIComponent).join("/")}`;
}

export function searchOf(query: Query = {}): URLSearchParams {
  const search = new URLSearchParams();
  for (const [name, value] of Object.entries(query)) {
    for (const each of [value ?? []].flat()) search.append(name, String(each));
  }
  return search;
}

/** The Ingress sets it on what comes through `--public-host`, for which the API does not exist. */
export const PUBLIC_HEADER = "x-orchctl-public";

/** A POST answers with `{ secret, publicHost }`, for a link that signs in to the dashboard once. */
export const DASHBOARD_LINKS_PATH = "/dashboard-links";
