import { configMap } from "../../hack/lab/manifests.ts";
import { api } from "./http.ts";

export const MAPS = "/api/v1/namespaces/default/configmaps";

/** Plain HTTP requests to a server, as its administrator. `make` creates a ConfigMap. */
export function requestsTo(server) {
  const call = (method, path, body?, type?) =>
    api(server, method, path, { body, headers: type ? { "content-type": type } : {} });
  const read = async (path) => (await call("GET", path)).json();
  const make = async (name, metadata = {}) =>
    (await call("POST", MAPS, configMap(name, { a: "1" }, metadata))).json();
  const merge = (path, patch) => call("PATCH", path, patch, "application/merge-patch+json");
  const exists = async (path) => (await call("GET", path)).status === 200;
  return { call, read, make, merge, exists };
}

/** An owner reference that does not make the owner a controller. */
export const owning = ({ apiVersion, kind, metadata: { name, uid } }) => ({
  apiVersion,
  kind,
  name,
  uid,
  blockOwnerDeletion: true,
});
