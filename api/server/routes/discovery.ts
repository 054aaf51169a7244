import { sha256 } from "../../../system/digest.ts";
import { VERSION } from "../../../system/version.ts";
import { type Definition, groupOf, versionOf } from "../../objects/definition.ts";
import { toOpenApi } from "../../schema/publish.ts";
import { MediaType, pathOf, rootOf } from "../../wire/messages.ts";
import { routesOf } from "./table.ts";

/** The Kubernetes version whose conventions are followed. kubectl warns if it is far from its own. */
export const VERSION_INFO = {
  major: "1",
  minor: "32",
  gitVersion: `v1.32.0+orchctl.${VERSION}`,
  orchctlVersion: VERSION,
  platform: `${process.platform}/${process.arch}`,
};

/** The discovery or OpenAPI document at a path, if there is one. */
export function discover(definitions: readonly Definition[], path: string): object | undefined {
  const apiVersions = [...new Set(definitions.map(({ apiVersion }) => apiVersion))];
  const groups = [...new Set(apiVersions.map(groupOf))].filter(Boolean).map((name) => {
    const versions = apiVersions
      .filter((each) => groupOf(each) === name)
      .map((groupVersion) => ({ groupVersion, version: versionOf(groupVersion) }));
    return { name, versions, preferredVersion: versions[0] };
  });
  const inVersion = (apiVersion: string): Definition[] =>
    definitions.filter((definition) => definition.apiVersion === apiVersion);

  if (path === "/api") {
    return { kind: "APIVersions", versions: ["v1"], serverAddressByClientCIDRs: [] };
  }
  if (path === "/apis") return { kind: "APIGroupList", apiVersion: "v1", groups };
  if (path === "/openapi/v3") {
    // Clients cache by this hash, so it has to follow the schemas.
    const hash = (apiVersion: string): string =>
      sha256(JSON.stringify([VERSION, inVersion(apiVersion).map(({ schema }) => schema)])).slice(
        0,
        32,
      );
    return {
      paths: Object.fromEntries(
        apiVersions.map((each) => [
          rootOf(each).slice(1),
          { serverRelativeURL: `/openapi/v3${rootOf(each)}?hash=${hash(each)}` },
        ]),
      ),
    };
  }
  const group = groups.find(({ name }) => path === `/apis/${name}`);
  if (group !== undefined) return { kind: "APIGroup", apiVersion: "v1", ...group };
  for (const apiVersion of apiVersions) {
    if (path === rootOf(apiVersion)) {
      return {
        kind: "APIResourceList",
        apiVersion: "v1",
        groupVersion: apiVersion,
        resources: inVersion(apiVersion).flatMap(resourcesOf),
      };
    }
    if (path === `/openapi/v3${rootOf(apiVersion)}`) return openApiOf(inVersion(apiVersion));
  }
  return undefined;
}

function resourcesOf(definition: Definition): object[] {
  const { plural, singular, namespaced, kind, shortNames, categories } = definition;
  return Object.entries(routesOf(definition)).map(([subresource, handlers]) => {
    const common = { namespaced, kind, verbs: Object.keys(handlers).toSorted() };
    if (subresource === "") {
      return { name: plural, singularName: singular, ...common, shortNames, categories };
    }
    return {
      name: `${plural}/${subresource}`,
      singularName: "",
      ...common,
      ...(subresource === "scale" ? { group: "autoscaling", version: "v1", kind: "Scale" } : {}),
    };
  });
}

function openApiOf(definitions: readonly Definition[]): object {
  const parameter = (name: string): object => ({ name, in: "query", schema: { type: "string" } });
  const paths: Record<string, object> = {};
  const schemas: Record<string, object> = {};
  for (const definition of definitions) {
    const { apiVersion, kind } = definition;
    const gvk = { group: groupOf(apiVersion), version: versionOf(apiVersion), kind };
    const id = [...(gvk.group || "core").split(".").toReversed(), gvk.version, kind].join(".");
    const content = { [MediaType.json]: { schema: { $ref: `#/components/schemas/${id}` } } };
    const operation = (action: string, extra?: object): object => ({
      "x-kubernetes-action": action,
      "x-kubernetes-group-version-kind": gvk,
      responses: { 200: { description: "OK", content: action === "list" ? undefined : content } },
      ...extra,
    });
    const parameters = [parameter("dryRun"), parameter("fieldValidation")];
    const patches = Object.fromEntries(
      [MediaType.jsonPatch, MediaType.mergePatch].map((type) => [
        type,
        { schema: { type: "object" } },
      ]),
    );
    const inPath = (...names: string[]): object[] =>
      names.map((name) => ({ ...parameter(name), in: "path", required: true }));
    const scope = definition.namespaced ? ["namespace"] : [];
    const collection = decodeURIComponent(pathOf(definition, { namespace: "{namespace}" }));

    schemas[id] = { ...toOpenApi(definition.schema), "x-kubernetes-group-version-kind": [gvk] };
    paths[collection] = {
      parameters: inPath(...scope),
      get: operation("list"),
      post: operation("post", { parameters, requestBody: { content } }),
    };
    paths[`${collection}/{name}`] = {
      parameters: inPath(...scope, "name"),
      get: operation("get"),
      put: operation("put", { parameters, requestBody: { content } }),
      patch: operation("patch", { parameters, requestBody: { content: patches } }),
      delete: operation("delete"),
    };
  }
  return {
    openapi: "3.0.0",
    info: { title: "orchctl", version: VERSION },
    paths,
    components: { schemas },
  };
}
