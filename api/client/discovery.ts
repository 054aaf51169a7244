import { getPath } from "../../system/json.ts";
import { type Kind, resourceOf } from "../objects/definition.ts";
import type { ApiObject } from "../objects/meta.ts";
import type { JsonSchema } from "../schema/schema.ts";
import { rootOf } from "../wire/messages.ts";
import type { Client } from "./client.ts";

/** A kind's schema as the server publishes it, which anyone with a credential may read. */
export async function publishedSchema(
  client: Client,
  { apiVersion, kind }: Kind,
): Promise<JsonSchema | undefined> {
  const { components } = await client.request<{
    components: { schemas: Record<string, JsonSchema> };
  }>({ method: "GET", path: `/openapi/v3${rootOf(apiVersion)}` });
  return Object.values(components.schemas).find(
    (schema) => getPath(schema, ["x-kubernetes-group-version-kind", 0, "kind"]) === kind,
  );
}

export interface NamedKind extends Kind {
  singular: string;
  shortNames?: readonly string[];
  categories?: readonly string[];
}

export interface Found<T extends ApiObject = ApiObject> {
  kind: NamedKind;
  object: T;
}

interface ApiResource {
  name: string;
  singularName: string;
  kind: string;
  namespaced: boolean;
  shortNames?: string[];
  categories?: string[];
}

/** Every kind that the server has, each group's preferred version first. */
export async function discoverKinds(client: Client): Promise<NamedKind[]> {
  const { groups } = await client.request<{ groups: { versions: { groupVersion: string }[] }[] }>({
    method: "GET",
    path: "/apis",
  });
  const lists = [
    "v1",
    ...groups.flatMap(({ versions }) => versions.map(({ groupVersion }) => groupVersion)),
  ].map(async (apiVersion) => {
    const { resources } = await client.request<{ resources: ApiResource[] }>({
      method: "GET",
      path: rootOf(apiVersion),
    });
    return resources
      .filter(({ name }) => !name.includes("/"))
      .map(({ name, singularName, ...rest }) => ({
        ...rest,
        apiVersion,
        plural: name,
        singular: singularName,
      }));
  });
  return (await Promise.all(lists)).flat();
}

/** One version of each. */
export function preferredVersions(kinds: readonly NamedKind[]): NamedKind[] {
  return kinds.filter(
    (kind, i) => kinds.findIndex((other) => resourceOf(other) === resourceOf(kind)) === i,
  );
}
