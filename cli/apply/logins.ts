// A Compose file names no login, since Compose uses the caller's. So that is given to the project.

import { spawnSync } from "node:child_process";
import { homedir } from "node:os";
import type { ValidatedManifest } from "../../api/apply/check.ts";
import { Client } from "../../api/client/client.ts";
import type { ManifestObject } from "../../api/formats/manifest.ts";
import { toBase64 } from "../../api/objects/config-map.ts";
import { isKind } from "../../api/objects/definition.ts";
import { baseImagesOf, parseDockerfile } from "../../api/objects/dockerfile.ts";
import { Images } from "../../api/objects/image.ts";
import { keyOf, type Ref, refOf } from "../../api/objects/meta.ts";
import { type Secret, Secrets, secretValue } from "../../api/objects/secret.ts";
import { imagesOf } from "../../api/objects/task/accessors.ts";
import { clusterImageOf, registryOf } from "../../api/objects/task/images.ts";
import { Label, projectLoginName } from "../../api/objects/well-known.ts";
import { taskSpecOf } from "../../api/objects/workloads.ts";
import { join } from "node:path";
import { ignoreErrors } from "../../api/wire/status.ts";
import { isSystemError } from "../../system/errors.ts";
import { readText } from "../../system/files.ts";
import {
  getPath,
  isObject,
  type JsonObject,
  parseJson,
  sameJson,
  textAt,
} from "../../system/json.ts";
import { Multimap } from "../../system/multimap.ts";
import { note, warn } from "../output/terminal.ts";
import { Uploads } from "./uploads.ts";

const DOCKER_HUB = "https://index.docker.io/v1/";
const CONFIG_KEY = ".dockerconfigjson";
const HELPER_MS = 30_000;

/** Stores the caller's logins for the registries that each Compose project names. */
export async function storeLogins(
  client: Client,
  manifests: readonly ValidatedManifest[],
  uploads: Uploads,
): Promise<void> {
  const registries = new Multimap<string, string>();
  for (const { object } of manifests) {
    const { namespace, labels } = object.metadata;
    const project = labels?.[Label.project];
    if (project === undefined) continue;
    for (const image of imagesNamedBy(object, uploads)) {
      if (clusterImageOf(image) === undefined) {
        registries.add(keyOf({ namespace, name: project }), registryOf(image));
      }
    }
  }
  const config =
    Array.from(registries.entries()).length === 0 ? undefined : await readDockerConfig();
  if (config === undefined) return;

  for (const [key, hosts] of registries.entries()) {
    const logins = await Promise.all(
      Array.from(hosts, async (host) => [host, await loginOf(config, host)] as const),
    );
    const auths = Object.fromEntries(logins.filter(([, login]) => login !== undefined));
    if (Object.keys(auths).length > 0) await storeAuths(client, refOf(key), auths);
  }
}

function imagesNamedBy(object: ManifestObject, uploads: Uploads): string[] {
  if (!isKind(Images, object)) return imagesOf(taskSpecOf(object) ?? {});
  const { context, args = {} } = object.spec;
  return Array.from(uploads.dockerfiles.get(context[0] ?? "")).flatMap((text) =>
    baseImagesOf(parseDockerfile(text), args),
  );
}

async function readDockerConfig(): Promise<unknown> {
  const path = join(process.env["DOCKER_CONFIG"] || join(homedir(), ".docker"), "config.json");
  const text = await readText(path).catch((error: unknown) =>
    isSystemError(error) ? undefined : Promise.reject(error),
  );
  return text === undefined ? undefined : parseJson(text);
}

async function loginOf(config: unknown, registry: string): Promise<JsonObject | undefined> {
  const entryIn = (section: string): [string, unknown] | undefined =>
    Object.entries(getPath(config, [section]) ?? {}).find(
      ([server]) => registryOf(`${server}/`) === registry,
    );
  const [server = registry === "docker.io" ? DOCKER_HUB : registry, entry] = entryIn("auths") ?? [];
  const helper = entryIn("credHelpers")?.[1] ?? textAt(config, "credsStore");
  if (typeof helper === "string" && helper !== "") return askHelper(helper, server);
  return isObject(entry) &&
    ["auth", "password", "identitytoken"].some((field) => textAt(entry, field))
    ? entry
    : undefined;
}

/** A helper fails for a registry that it knows nothing of, and then the image may well be public. */
function askHelper(helper: string, server: string): JsonObject | undefined {
  const program = `docker-credential-${helper}`;
  const { error, status, stdout } = spawnSync(program, ["get"], {
    input: server,
    encoding: "utf8",
    timeout: HELPER_MS,
  });
  if (error !== undefined) {
    warn(`your login for ${server} is not used, since ${program} did not run: ${error.message}`);
  }
  const answer = status === 0 ? parseJson(stdout) : undefined;
  const [username, secret] = [textAt(answer, "Username"), textAt(answer, "Secret")];
  if (secret === undefined) return undefined;
  return username === "<token>" ? { identitytoken: secret } : { username, password: secret };
}

export function authsIn(secret: Secret | undefined): JsonObject | undefined {
  const auths = getPath(parseJson(secretValue(secret, CONFIG_KEY)?.toString() ?? ""), ["auths"]);
  return isObject(auths) ? auths : undefined;
}

/** Logins that others gave the project, for other registries, stay. */
export async function storeAuths(
  client: Client,
  { namespace, name: project }: Ref,
  auths: JsonObject,
): Promise<void> {
  const metadata = {
    namespace,
    name: projectLoginName(project),
    labels: { [Label.project]: project },
  };
  const write = async (): Promise<boolean> => {
    const stored = await client.find(Secrets, metadata);
    const earlier = authsIn(stored);
    const all = { ...earlier, ...auths };
    if (sameJson(all, earlier)) return false;
    const data = { [CONFIG_KEY]: toBase64(JSON.stringify({ auths: all })) };
    await (stored
      ? client.update(Secrets, { ...stored, data })
      : client.create(Secrets, { metadata, type: "kubernetes.io/dockerconfigjson", data }));
    return true;
  };
  // The namespace may be one that the files have yet to make, or the caller may not write Secrets.
  const hosts = Object.keys(auths).join(", ");
  const written = await ignoreErrors(["Forbidden", "NotFound"], write());
  if (written === undefined) {
    warn(`your login for ${hosts} is not used, since secret/${metadata.name} cannot be written`);
  } else if (written) {
    note(`Your login for ${hosts} is now in secret/${metadata.name}, for the project's pulls.`);
  }
}
